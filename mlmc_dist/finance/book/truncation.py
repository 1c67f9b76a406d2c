"""What one trade sees of paths that others share: its own assets, up to its own maturity."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.finance.paths.path import Jumping, Path
from mlmc_dist.noise.poisson import Arrivals, Drawn, Poisson


def truncated(
    whole: Simulation, market: Market, assets: tuple[int, ...] | None = None
) -> Simulation:
    """Those of the paths, up to the market's maturity, which must be a knot of their grid.

    A truncated path has no `last_drift`, and the noise keeps all its factors. So a contract that
    conditions on either, as digitals and autocalls do, needs the `plain` treatment.
    """
    paths = whole.assets if assets is None else [whole.assets[k] for k in assets]
    fine = whole.noise.grid
    if (knot := int(fine.rows(market.maturity)) // fine.split) == len(fine.knots) - 1:
        return Simulation(market, paths, whole.noise, whole.treatment)
    if not knot:
        raise ValueError("a trade that ends now needs a grid of its own")
    noise = whole.noise.truncated(TimeGrid(fine.knots[: knot + 1], fine.split))
    grid = TimeGrid(noise.grid.knots, paths[0].grid.split)
    return Simulation(
        market, [_truncated_path(path, grid) for path in paths], noise, whole.treatment
    )


def _truncated_path(path: Path, grid: TimeGrid) -> Path:
    def last_drift() -> Doubles:
        raise ValueError('a path that a trade shares has no last drift, so it must be "plain"')

    steps, realised, parts = grid.steps, path.find_realised, path.parts
    if parts:
        process = EarlyEvents.of(parts.jumps.process, grid.end / path.grid.end)
        parts = Jumping(
            _truncated_path(parts.diffusion, grid), replace(parts.jumps, process=process)
        )
    return Path(
        path.tile,
        grid,
        path.values[: steps + 1],
        path.log,
        lambda: {k: loading[:steps] for k, loading in path.loadings.items()},
        last_drift,
        parts,
        realised and (lambda: realised()[:steps]),
    )


@dataclass(frozen=True)
class EarlyEvents(Poisson):
    """The events of a longer process that come within the first `share` of its time."""

    whole: Poisson
    share: float

    @classmethod
    def of(cls, whole: Poisson, share: float) -> Poisson:
        return (
            whole if share >= 1 else cls(whole.tile, whole.index, whole.mean * share, whole, share)
        )

    def arrivals(self) -> Arrivals:
        def keep() -> Arrivals:
            owners = np.empty(self._room(), np.int64)
            early = Arrivals(np.zeros(1, np.int64), owners, *np.empty((2, len(owners))))
            given = *self.whole.arrivals(), self.share, *early
            self.tile.do(_keep_early, *given)
            return early

        return self.once("arrivals", keep)

    def once(self, name: Hashable, draw: Callable[[], Drawn]) -> Drawn:
        return self.whole.once((self.share, name), draw)


@kernel
def _keep_early(
    found: Indices,
    owners: Indices,
    times: Doubles,
    marks: Doubles,
    share: float,
    kept: Indices,
    kept_owners: Indices,
    kept_times: Doubles,
    kept_marks: Doubles,
) -> None:
    n = 0
    for e in range(found[0]):
        if times[e] < share and n < kept_owners.size:
            kept_owners[n], kept_marks[n] = owners[e], marks[e]
            kept_times[n], n = min(times[e] / share, 1 - 1e-15), n + 1
    kept[0] = n
