"""`python -m experiments.noisy_rewards`."""

from experiments import noisy_rewards
from experiments._psijax import command

if __name__ == "__main__":
    command.run(noisy_rewards.main, noisy_rewards.Options, noisy_rewards.__doc__)
