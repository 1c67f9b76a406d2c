"""The register of models, contracts and methods: what each `kind` in a job stands for."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import choice, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.finance.contracts.american import American, Bermudan
from mlmc_dist.finance.contracts.asian import Asian
from mlmc_dist.finance.contracts.autocall import Autocall
from mlmc_dist.finance.contracts.barrier import Barrier
from mlmc_dist.finance.contracts.base import Contract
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
from mlmc_dist.finance.risk.measures import CVA, Loss, Risk
from mlmc_dist.job.methods.auto import Auto
from mlmc_dist.job.methods.base import Method
from mlmc_dist.job.methods.convergence import Convergence
from mlmc_dist.job.methods.mc import MC
from mlmc_dist.job.methods.mlmc import MLMC
from mlmc_dist.job.methods.mlqmc import MLQMC
from mlmc_dist.job.methods.sweep import Sweep
from mlmc_dist.job.methods.unbiased import Unbiased
from mlmc_dist.samplers.levels import Levels
from mlmc_dist.samplers.nested import Nested
from mlmc_dist.samplers.solver import Solver

Table = TypeVar("Table", bound=Settings)


class Kinds(Generic[Table]):
    """The classes that one table of a job may be."""

    def __init__(
        self, base: type[Table], *classes: type[Table], default: str | None = None
    ) -> None:
        self._base = base
        self._default = default
        self.classes = {one.model_fields["kind"].default: one for one in classes}

    def read(self, value: Any) -> Table:
        section = self._base.section
        if isinstance(value, self._base):
            return value
        if isinstance(value, type | Settings):
            first = next(iter(self.classes.values())).__name__
            found = f"the class {value.__name__}" if isinstance(value, type) else show(value)
            raise JobError(f"{section} is {found}, but must be a {section}, such as md.{first}(…).")
        if not isinstance(value, Mapping):
            raise JobError(
                f"{section} is {show(value)}, but must be a table. Start it with [{section}]."
            )
        table = tidy(value, section)
        if (given := table.pop("kind", self._default)) is None:
            raise JobError(f"{section}.kind is missing. Give one of: {', '.join(self.classes)}.")
        try:
            kind = choice(*self.classes)(given)
        except ValueError as error:
            raise JobError(f"{section}.kind is {show(given)}, {error}") from None
        return self.classes[kind](**table)


MODELS = Kinds(Model, GBM, Heston, Merton, Bates, LocalVolatility, SDE, Levels, Solver, Nested)
CONTRACTS = Kinds(
    Contract,  # type: ignore[type-abstract]
    European,
    Forward,
    Digital,
    Asian,
    Lookback,
    Barrier,
    Exchange,
    Cliquet,
    Autocall,
    American,
    Bermudan,
    Payoff,
)
RISKS = Kinds(Risk, Loss, CVA)  # type: ignore[type-abstract]
METHODS = Kinds(Method, Auto, MLMC, MLQMC, Unbiased, MC, Convergence, Sweep, default="auto")  # type: ignore[type-abstract]
