"""What any model of a job provides, and the choices that turn it into a sampler of levels."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.sampler import Hierarchy, Sampler
from mlmc_dist.core.settings import Settings


@dataclass(frozen=True)
class Numerics:
    """A job's `method` keys that concern the sampler. None takes the problem's default."""

    refinement: int = 2
    scheme: str | None = None
    treatment: str | None = None
    """What a contract assumes between the times of a grid."""
    steps: int | None = None
    """Time steps on level 0."""
    greeks: tuple[str, ...] = ()


class Greek(NamedTuple):
    """An output that is a derivative of the price."""

    kind: str
    asset: int
    name: str
    """Of its output. With several assets it ends in the asset's number, from 1."""
    unit: float
    """Its rough size, for a payoff of size 1."""
    exact: bool = False
    """Every sample has its mean, whatever the level."""
    certain: bool = False
    """Every sample is the same."""


class LevelSampler(Sampler, Protocol):
    def hierarchy(self) -> Hierarchy: ...

    def choices(self) -> dict[str, str]:
        """The scheme and the like that it uses, for the result to state."""

    def greeks(self) -> tuple[Greek, ...]:
        """Those of its outputs that are Greeks."""


class Model(Settings):
    """The `model` table of a job."""

    section: ClassVar[str] = "model"
    takes_contract: ClassVar[bool] = False
    """It makes paths, and a contract says what they pay."""
    takes_noise: ClassVar[bool] = False
    """It is handed its random numbers, which may then be Sobol points."""
    runs_apart: ClassVar[bool] = False
    """A user's function runs in processes of its own, and so holds no worker's GIL."""
    adjustable: ClassVar[tuple[str, ...]] = ()
    """The keys that may change when a run resumes. None of them changes what a sample is."""

    kind: str

    @property
    def is_expensive(self) -> bool:
        """Whether a sample may take seconds or hours."""
        return False

    def on_equal_levels(self) -> list[str]:
        """Its cautions, if every correction is exactly 0."""
        return []

    def on_no_failures(self, fewest: int) -> list[str]:
        """Its warnings, if no evaluation failed. `fewest` are the samples of the rarest level."""
        return []

    def sampler(self, numerics: Numerics) -> LevelSampler:
        """For a model that takes no contract."""
        raise JobError(
            'contract is missing. Give a table [contract], with a kind such as "european".'
        )
