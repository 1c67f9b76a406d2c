"""The bins of a histogram. Earlier samples fix them, and a series' tag carries them to workers."""

import base64
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles

BANDWIDTHS = 16
"""How many widths an indicator is smoothed over, each 1/√2 of the last."""

STEP = 1 / 32
"""A bin's width, as a share of its distance from the centre or from a focus."""

_MARK = "bins "
_NEAR = np.sinh(np.arange(0, 9, STEP))
_EVERYWHERE = np.sinh(np.concatenate([np.arange(0, 6, STEP), np.arange(6, 40, 0.5)]))
_ROUNDING = 4 * np.finfo(np.float64).eps


class Focus(NamedTuple):
    """A threshold that matters: that of an exceedance, or a quantile as far as it is known."""

    at: float
    doubt: float = 0.0
    """How far off the quantile may be."""
    reach: float = 0.0
    """The widest half-width to smooth its indicator over; 0 for no smoothing."""

    @property
    def half_widths(self) -> Doubles:
        return np.multiply(self.reach, 0.5 ** (np.arange(BANDWIDTHS) / 2))


@dataclass(frozen=True)
class Bins:
    """Bin k holds the values above edge k − 1, up to edge k. The first and the last are open.

    Everything is measured from `centre` in units of `spread`, so no scale or offset matters.
    """

    stage: int
    centre: float
    spread: float
    squares: bool
    """Whether the variance is wanted."""
    foci: tuple[Focus, ...] = ()
    atoms: tuple[float, ...] = ()
    """Values that have come up again and again. Each has a bin to itself, as each focus has."""

    @functools.cached_property
    def edges(self) -> Doubles:
        points = np.array([*self.atoms, *(focus.at for focus in self.foci)])
        near = [x.at + sign * x.doubt * _NEAR for x in self.foci if x.doubt for sign in (1, -1)]
        others = np.concatenate([self.backbone, *near])
        others = others[~np.isin(others, points)]
        return np.unique(np.concatenate([others, -just_above(-points), just_above(points)]))

    @property
    def backbone(self) -> Doubles:
        """The edges that do not depend on the foci."""
        both: Doubles = np.concatenate([-_EVERYWHERE[:0:-1], _EVERYWHERE])
        return self.centre + self.spread * both

    def numbers(self) -> Doubles:
        head = self.stage, self.centre, self.spread, self.squares, len(self.foci)
        return np.array([*head, *(x for focus in self.foci for x in focus), *self.atoms], "<f8")

    @classmethod
    def from_numbers(cls, numbers: Doubles) -> "Bins":
        stage, centre, spread, squares, count, *rest = numbers.tolist()
        foci = tuple(Focus(*rest[3 * k : 3 * k + 3]) for k in range(int(count)))
        return cls(int(stage), centre, spread, bool(squares), foci, tuple(rest[3 * len(foci) :]))

    @functools.cached_property
    def tag(self) -> str:
        return _MARK + base64.b64encode(self.numbers().tobytes()).decode()

    @property
    def stream(self) -> str:
        """The tag that chooses the random numbers, which must not depend on the scale."""
        return f"{_MARK}{self.stage}"


@functools.lru_cache(64)
def bins_of(tag: str) -> Bins | None:
    if not tag.startswith(_MARK):
        return None
    return Bins.from_numbers(np.frombuffer(base64.b64decode(tag.removeprefix(_MARK)), "<f8"))


def just_above(x: Doubles) -> Doubles:
    """A value that differs from a threshold by rounding alone does not exceed it."""
    return x + np.maximum(_ROUNDING * np.abs(x), 1e-300)
