"""What theory says of how fast a correction's variance falls."""

from mlmc_dist.finance.contracts.barrier import Barrier
from mlmc_dist.finance.contracts.base import PathContract
from mlmc_dist.finance.contracts.digital import Digital
from mlmc_dist.finance.contracts.lookback import Lookback
from mlmc_dist.finance.models.base import EULER, MILSTEIN, TAMED, PathModel, Scheme
from mlmc_dist.finance.models.heston import Heston
from mlmc_dist.finance.models.heston_steps import HestonAsset


def variance_order(
    model: PathModel, contract: PathContract, scheme: Scheme, treatment: str
) -> float | None:
    """The best β that can be hoped for; None where a user's function decides."""
    if model.is_custom or model.typical_volatility() == 0:
        return None
    order = 1.0 if scheme in (EULER, TAMED) else 2.0
    if isinstance(model, Heston):
        order = min(order if scheme != MILSTEIN else 1.0, *map(_feller_order, model.assets()))
    smoothed = treatment == "bridge" and not (isinstance(contract, Barrier) and contract.dates())
    if isinstance(contract, Barrier | Digital):  # a jump in the payoff
        return order * (0.75 if smoothed else 0.5)
    if isinstance(contract, Lookback) and not (smoothed or contract.dates()):
        return min(order, 1.0)
    return order


def _feller_order(asset: HestonAsset) -> float:
    """Measured, roughly: grids part ways whenever the variance touches zero."""
    return 6 * asset.kappa * asset.theta / asset.xi**2 if asset.xi**2 else 2.0
