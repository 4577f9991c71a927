"""`python -m experiments.bakeoff`."""

from experiments import bakeoff
from experiments._psijax import command

if __name__ == "__main__":
    command.run(bakeoff.main, bakeoff.Options, bakeoff.__doc__)
