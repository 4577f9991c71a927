"""`python -m experiments.benchmark`."""

from experiments import benchmark
from experiments._psijax import command

if __name__ == "__main__":
    command.run(benchmark.main, benchmark.Options, benchmark.__doc__)
