"""Multilevel Monte Carlo on Dask, with results in xarray and resumable zarr stores.

The names in `__all__` are public. Every other name and module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mlmc_dist.version import __version__

if TYPE_CHECKING:
    from mlmc_dist import parts
    from mlmc_dist.api import open, resume, run, submit
    from mlmc_dist.core.errors import ClusterError, JobError, SamplingError, StoreError
    from mlmc_dist.finance.contracts.american import American, Bermudan
    from mlmc_dist.finance.contracts.asian import Asian
    from mlmc_dist.finance.contracts.autocall import Autocall
    from mlmc_dist.finance.contracts.barrier import Barrier
    from mlmc_dist.finance.contracts.cliquet import Cliquet
    from mlmc_dist.finance.contracts.digital import Digital
    from mlmc_dist.finance.contracts.european import European
    from mlmc_dist.finance.contracts.exchange import Exchange
    from mlmc_dist.finance.contracts.forward import Forward
    from mlmc_dist.finance.contracts.lookback import Lookback
    from mlmc_dist.finance.contracts.payoff import Payoff
    from mlmc_dist.finance.models.bates import Bates
    from mlmc_dist.finance.models.gbm import GBM
    from mlmc_dist.finance.models.heston import Heston
    from mlmc_dist.finance.models.local import LocalVolatility
    from mlmc_dist.finance.models.merton import Merton
    from mlmc_dist.finance.models.sde import SDE
    from mlmc_dist.finance.risk.measures import CVA, Loss
    from mlmc_dist.job.background import BackgroundRun
    from mlmc_dist.job.book.contract import Book
    from mlmc_dist.job.methods.auto import Auto
    from mlmc_dist.job.methods.convergence import Convergence
    from mlmc_dist.job.methods.mc import MC
    from mlmc_dist.job.methods.mlmc import MLMC
    from mlmc_dist.job.methods.mlqmc import MLQMC
    from mlmc_dist.job.methods.sweep import Sweep
    from mlmc_dist.job.methods.unbiased import Unbiased
    from mlmc_dist.job.schema import Job
    from mlmc_dist.job.statistics import Statistics
    from mlmc_dist.results import plot
    from mlmc_dist.samplers.levels import Levels
    from mlmc_dist.samplers.nested import Nested
    from mlmc_dist.samplers.solver import Solver

__all__ = [
    "CVA",
    "GBM",
    "MC",
    "MLMC",
    "MLQMC",
    "SDE",
    "American",
    "Asian",
    "Auto",
    "Autocall",
    "BackgroundRun",
    "Barrier",
    "Bates",
    "Bermudan",
    "Book",
    "Cliquet",
    "ClusterError",
    "Convergence",
    "Digital",
    "European",
    "Exchange",
    "Forward",
    "Heston",
    "Job",
    "JobError",
    "Levels",
    "LocalVolatility",
    "Lookback",
    "Loss",
    "Merton",
    "Nested",
    "Payoff",
    "SamplingError",
    "Solver",
    "Statistics",
    "StoreError",
    "Sweep",
    "Unbiased",
    "__version__",
    "open",
    "parts",
    "plot",
    "resume",
    "run",
    "submit",
]

_HOMES = ("core.errors", "job.kinds", "job.schema", "api")
_MODULES = {"parts": "parts", "plot": "results.plot"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `mlmc-dist --help` does not wait for Numba and Dask."""
    if name in _MODULES:
        return importlib.import_module(f"mlmc_dist.{_MODULES[name]}")
    if name in __all__:
        for home in _HOMES:
            if found := vars(importlib.import_module(f"mlmc_dist.{home}")).get(name):
                return found
    raise AttributeError(f"module 'mlmc_dist' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
