"""`python -m riskalloc.pipeline` is the `riskalloc` command, for a job script with no PATH."""

from .cli.app import main

if __name__ == "__main__":
    main()
