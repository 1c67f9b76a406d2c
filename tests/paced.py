"""Runs that last because they sleep, so that a test can step in however fast the machine is."""

import itertools
import math
import sys
import threading
import time

from mlmc_dist.noise.tile import Tile


def pace(seconds, most=math.inf):
    """Pause before each batch or fitting task in this process, and stall after `most` of them."""
    run, started = Tile.run, itertools.count(1)

    def paced(tile):
        if next(started) > most:
            threading.Event().wait()
        time.sleep(seconds)
        run(tile)

    Tile.run = paced


def paced_cli(seconds, most=math.inf):
    return [sys.executable, __file__, f"{seconds},{most}"]


if __name__ == "__main__":
    from mlmc_dist.cli.app import main

    pace(*map(float, sys.argv.pop(1).split(",")))
    main()
