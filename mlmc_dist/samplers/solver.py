"""A simulation that takes seconds or hours, as a function, a command or a server."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.custom import Function, Scale
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.readers import choice, count
from mlmc_dist.samplers.evaluation import InProcess
from mlmc_dist.samplers.inputs import Draws, Inputs, read_inputs
from mlmc_dist.samplers.ladder import Ladder, Laddered
from mlmc_dist.samplers.solver_sampler import SolverSampler


class Solver(Laddered):
    """`function(level, inputs)` returns a number, a vector, or a dict with `value` and extra
    outputs. The framework draws the inputs. A job with this model has no contract.

    Example:
        >>> def solve(level, inputs):
        ...     return inputs[0] + 4.0**-level * (1 + inputs[1])
        >>> model = md.Solver(function=solve, inputs=2, costs=[1, 4, 16])
    """

    takes_noise: ClassVar = True

    kind: Literal["solver"] = "solver"
    function: Function = Field(description="a function of (level, inputs)")
    inputs: Annotated[Inputs, PlainValidator(read_inputs)] = Field(
        description="a count of standard normals, or a list of scipy.stats distributions"
    )
    retries: Annotated[int, PlainValidator(count(0, 100))] = Field(
        default=0, description="the further tries after a failure, a NaN or a time-out, such as 2"
    )
    on_failure: Annotated[str, PlainValidator(choice("stop", "skip"))] = Field(
        default="stop", description='"stop", or "skip" to drop the sample and count it'
    )
    scale: Scale = None

    @property
    def is_dear(self) -> bool:
        return True

    def sampler(self, numerics: Numerics) -> SolverSampler:
        ladder, skips = Ladder.of(self, numerics, is_dear=True), self.on_failure == "skip"
        evaluate = InProcess(self.function)
        return SolverSampler(evaluate, Draws(self.inputs), ladder, self.retries, skips, self.scale)
