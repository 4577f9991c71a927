"""`python -m psijax` is the `psijax` command."""

from psijax.cli import main

if __name__ == "__main__":
    main()
