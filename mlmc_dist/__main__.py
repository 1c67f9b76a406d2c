"""`python -m mlmc_dist` is the same as `mlmc-dist`."""

from mlmc_dist.cli.app import main

if __name__ == "__main__":
    main()
