"""Cash dividends on the paths of a model whose steps are proportional to the price."""

from dataclasses import replace

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import exp, log
from mlmc_dist.finance.paths.path import Jumping, Path
from mlmc_dist.noise.arithmetic import elementwise, weighted_sum
from mlmc_dist.noise.brownian import Increments
from mlmc_dist.noise.tile import Tile

_NOTHING = 1e-200  # a price of 0 that still has a logarithm
_VANISHED = 1e-180  # which such a price never climbs to


def pay_dividends(logs: Path, noise: Increments, amounts: Doubles) -> Path:
    """`amounts` are paid at the ends of the steps. Each scales all the rest of the path."""
    tile, values = noise.tile, noise.tile.doubles(len(logs.values))
    tile.do(_drop, logs.values, noise.by_step(amounts), tile.doubles(), values)

    if parts := logs.parts:
        terms = (1, parts.diffusion.values), (1, values), (-1, logs.values)
        parts = Jumping(replace(parts.diffusion, values=weighted_sum(tile, terms)), parts.jumps)
    return replace(
        logs,
        values=values,
        find_loadings=lambda: logs.loadings,
        find_last_drift=lambda: logs.last_drift,
        parts=parts,
    )


def unless_vanished(tile: Tile, amounts: Doubles, prices: Doubles) -> Doubles:
    """The amounts, and 0 on the paths whose price is 0."""
    return elementwise(tile, _unless_vanished, amounts, prices)


@kernel
def _unless_vanished(amounts: Doubles, prices: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 0.0 if prices[i] < _VANISHED else amounts[i]


@inline
def ex_dividend(x: float, amount: float) -> float:
    """The log price after the drop."""
    left = exp(x) - amount
    return log(_NOTHING if left < _NOTHING else left)


@kernel
def _drop(logs: Doubles, amounts: Doubles, offset: Doubles, values: Doubles) -> None:
    for i in range(offset.size):
        offset[i] = 0.0
    for k in range(len(logs)):
        x, out, amount = logs[k], values[k], amounts[k - 1, 0] if k else 0.0
        if amount:
            for i in range(out.size):
                offset[i] = ex_dividend(x[i] + offset[i], amount) - x[i]
        for i in range(out.size):
            out[i] = x[i] + offset[i]
