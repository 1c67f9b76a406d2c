"""The register of models, contracts and methods: what each `kind` in a job stands for."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar, cast

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.origin import is_stored
from mlmc_dist.core.own_parts import own_kinds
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
        """Ours."""

    def known(self) -> dict[str, type[Table]]:
        """With the user's. A store reaches none of those."""
        own = {} if is_stored() else own_kinds(self._base.section)
        return self.classes | own

    def read(self, value: Any) -> Table:
        """A user's part need not derive from the base: `in_years` gives one that does."""
        section = self._base.section
        if isinstance(value, Settings) and value.section == section:
            return cast(Table, value)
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
            raise JobError(f"{section}.kind is missing. Give one of: {', '.join(self.known())}.")
        return self._class_of(given)(**table)

    def _class_of(self, kind: Any) -> type[Table]:
        """A table that was made from a user's object has the class for its kind."""
        section, known = self._base.section, self.known()
        if isinstance(kind, type) and getattr(kind, "section", None) == section:
            return kind
        try:
            return known[choice(*known)(kind)]
        except ValueError as error:
            raise JobError(f"{section}.kind is {show(kind)}, {error}") from None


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
