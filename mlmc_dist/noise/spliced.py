"""Noise that is a scenario's up to some time, and each path's own after it.

Paths that share a scenario then share their whole past: prices, variances, jumps and extrema. So
no model or contract has to name the state that it carries to that time.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.brownian import Noise, Variates
from mlmc_dist.noise.poisson import Arrivals, Drawn, Poisson, most_events


@dataclass(frozen=True, eq=False)
class Splice:
    """Path i has the noise of the `past`'s path `owners[i]`, and then the `future`'s path i's.

    The future's grid starts where the past's ends, and either may have no steps.
    """

    past: Noise
    owners: Indices
    future: Noise
    drawn: dict[Hashable, Any] = field(default_factory=dict)

    def noise(self) -> Noise:
        """The two as one."""
        tile, knots = self.future.tile, np.append(self.past.grid.knots[:-1], self.future.grid.knots)
        grid = TimeGrid(knots, self.future.grid.split)

        def source(name: Variates) -> Singles:
            return self._joined(lambda half: half.variates(name))

        def start(dimension: int) -> Singles:
            out = tile.singles(dimension)
            tile.do(_gather, self.past.start(dimension)[None], self.owners, out[None])
            return out

        events = functools.partial(SplicedPoisson.of, self)
        return Noise(tile, grid, self.future.correlation, None, source, events, start)

    def normals(self, name: str, correlation: Doubles) -> Singles:
        """Further standard normals by factor and step, which are drawn once for each name."""

        def own(half: Noise) -> Singles:
            return half.once(
                ("normals", name), lambda: Noise(half.tile, half.grid, correlation).shocks
            )

        if name not in self.drawn:
            self.drawn[name] = self._joined(own)
        return np.asarray(self.drawn[name])

    def _joined(self, draws: Callable[[Noise], Singles]) -> Singles:
        if not (known := self.past.grid.steps):
            return draws(self.future)
        tile, past, unknown = self.future.tile, draws(self.past), self.future.grid.steps
        out = tile.singles(*past.shape[:-2], known + unknown)
        tile.do(_gather, _by_factor(past), self.owners, _by_factor(out))
        if unknown:
            tile.do(_append, _by_factor(draws(self.future)), _by_factor(out))
        return out


def _by_factor(draws: Singles) -> Singles:
    return draws if draws.ndim == 3 else draws[None]


@dataclass(frozen=True)
class SplicedPoisson(Poisson):
    """A scenario's events, and then the path's own, up to the time `end`."""

    splice: Splice
    intensity: float
    end: float

    @classmethod
    def of(cls, splice: Splice, index: int, intensity: float, end: float) -> "SplicedPoisson":
        return cls(splice.future.tile, index, intensity * end, splice, intensity, end)

    def until(self, end: float) -> "SplicedPoisson":
        return self.of(self.splice, self.index, self.intensity, end)

    def arrivals(self) -> Arrivals:
        return self._merged()[0]

    def normals(self, purpose: str) -> Singles:
        return self._variates(purpose, 1, lambda process: process.normals(purpose))

    def exponentials(self, purpose: str, each: int) -> Singles:
        return self._variates(purpose, each, lambda process: process.exponentials(purpose, each))

    def once(self, name: Hashable, draw: Callable[[], Drawn]) -> Drawn:
        if (key := (self.index, self.end, name)) not in self.splice.drawn:
            self.splice.drawn[key] = draw()
        found: Drawn = self.splice.drawn[key]
        return found

    def _room(self) -> int:
        """Every path may be in the scenario with the most events."""
        past, future = self._halves()
        return self.tile.width * most_events(past.mean) + most_events(future.mean * self.tile.width)

    def _halves(self) -> tuple[Poisson, Poisson]:
        """Their numbers differ from each other's, and from those of a whole path on the tile."""
        past, future = (
            Poisson(x.tile, -2 * self.index - k, self.intensity * max(np.ptp(x.grid.knots), 1e-100))
            for k, x in enumerate((self.splice.past, self.splice.future), 1)
        )
        return past, future

    def _merged(self) -> tuple[Arrivals, Indices]:
        """And each event's place in the past's list; or in the future's, as −1 − that."""

        def merge() -> tuple[Arrivals, Indices]:
            past, future = self._halves()
            firsts, before = np.empty(past.tile.width + 1, np.int64), past.arrivals()
            past.tile.do(_first_events, before.found, before.owners, firsts)
            owners, sources = np.empty((2, self._room()), np.int64)
            merged = Arrivals(np.zeros(1, np.int64), owners, *np.empty((2, len(owners))))
            spans = self.splice.past.grid.end / self.end, self.splice.future.grid.end / self.end
            given = self.splice.owners, firsts, before.times, before.marks, *future.arrivals()
            arguments = *given, *spans, *merged, sources
            self.tile.do(_merge, *arguments)
            return merged, sources

        return self.once("arrivals", merge)

    def _variates(self, purpose: str, each: int, draw: Callable[[Poisson], Singles]) -> Singles:
        def pick() -> Singles:
            (merged, sources), out = self._merged(), np.empty(each * self._room(), np.float32)
            past, future = map(draw, self._halves())
            self.tile.do(_pick, merged.found, sources, past, future, each, out)
            return out

        return self.once(purpose, pick)


@kernel
def _gather(past: Singles, owners: Indices, joined: Singles) -> None:
    for factor in range(len(past)):
        for k in range(past.shape[1]):
            row, out = past[factor, k], joined[factor, k]
            for i in range(out.size):
                out[i] = row[np.uint64(owners[i])]


@kernel
def _append(future: Singles, joined: Singles) -> None:
    first = joined.shape[1] - future.shape[1]
    for factor in range(len(future)):
        for k in range(future.shape[1]):
            row, out = future[factor, k], joined[factor, first + k]
            for i in range(out.size):
                out[i] = row[i]


@kernel
def _first_events(found: Indices, owners: Indices, firsts: Indices) -> None:
    e = 0
    for i in range(firsts.size):
        while e < found[0] and owners[e] < i:
            e += 1
        firsts[i] = e


@kernel
def _merge(
    scenarios: Indices,
    firsts: Indices,
    past_times: Doubles,
    past_marks: Doubles,
    found: Indices,
    owners: Indices,
    times: Doubles,
    marks: Doubles,
    known: float,
    last: float,
    merged: Indices,
    merged_owners: Indices,
    merged_times: Doubles,
    merged_marks: Doubles,
    sources: Indices,
) -> None:
    """The past ends at `known`, and the future at `last`. Events from 1 on are dropped."""
    n = own = 0
    for i in range(scenarios.size):
        for e in range(firsts[scenarios[i]], firsts[scenarios[i] + 1]):
            time = known * past_times[e]
            if time < 1 and n < sources.size:
                merged_owners[n], merged_times[n], merged_marks[n] = i, time, past_marks[e]
                sources[n], n = e, n + 1
        while own < found[0] and owners[own] == i:
            time = known + (last - known) * times[own]
            if time < 1 and n < sources.size:
                merged_owners[n], merged_times[n], merged_marks[n] = i, time, marks[own]
                sources[n], n = -1 - own, n + 1
            own += 1
    merged[0] = n


@kernel
def _pick(
    found: Indices, sources: Indices, past: Singles, future: Singles, each: int, out: Singles
) -> None:
    for n in range(found[0]):
        for j in range(each):
            e = sources[n]
            out[each * n + j] = past[each * e + j] if e >= 0 else future[each * (-1 - e) + j]
