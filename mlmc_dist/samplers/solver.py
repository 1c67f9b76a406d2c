"""A simulation that takes seconds or hours, as a function, a command or a server."""

import functools
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.cautions import caution
from mlmc_dist.core.custom import Function, Scale
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.readers import choice, count, number
from mlmc_dist.samplers.children import Owner
from mlmc_dist.samplers.command import read_command
from mlmc_dist.samplers.evaluation import Evaluator
from mlmc_dist.samplers.function import Called
from mlmc_dist.samplers.inputs import Draws, Inputs, read_inputs
from mlmc_dist.samplers.ladder import Ladder, Laddered
from mlmc_dist.samplers.server import Served, read_url
from mlmc_dist.samplers.solver_sampler import SolverSampler

_LONGEST_TIMEOUT = 2e6  # seconds, about all that the system's poll can wait


def _read_name(value: Any) -> str:
    if not (isinstance(value, str) and value.strip()):
        raise ValueError("but must be text")
    return value.strip()


class Solver(Laddered):
    """A `function(level, inputs)`, a `command` or an UM-Bridge server's `url` and `name`.

    The framework draws the inputs. The solver returns a number, a vector, or a dict with `value`
    and extra outputs. A job with this model has no contract.

    Example:
        >>> def solve(level, inputs):
        ...     return inputs[0] + 4.0**-level * (1 + inputs[1])
        >>> model = md.Solver(function=solve, inputs=2, costs=[1, 4, 16])
    """

    takes_noise: ClassVar = True
    runs_apart: ClassVar = True
    adjustable: ClassVar = ("timeout", "retries", "on_failure")

    kind: Literal["solver"] = "solver"
    function: Function | None = Field(default=None, description="a function of (level, inputs)")
    command: Annotated[Any, PlainValidator(read_command)] | None = Field(
        default=None, description='a program and its arguments, such as ["python", "solver.py"]'
    )
    url: Annotated[Any, PlainValidator(read_url)] | None = Field(
        default=None, description='an UM-Bridge server, such as "http://localhost:4242"'
    )
    name: Annotated[str, PlainValidator(_read_name)] | None = Field(
        default=None, description='the name of the server\'s model, such as "forward"'
    )
    inputs: Annotated[Inputs, PlainValidator(read_inputs)] = Field(
        description="a count of standard normals, or a list of scipy.stats distributions"
    )
    timeout: Annotated[float, PlainValidator(number(most=_LONGEST_TIMEOUT, above=0))] | None = (
        Field(default=None, description="the most seconds for one evaluation, such as 600")
    )
    retries: Annotated[int, PlainValidator(count(0, 1000))] = Field(
        default=0, description="the further tries after a failure, a NaN or a time-out, such as 2"
    )
    on_failure: Annotated[str, PlainValidator(choice("stop", "skip"))] = Field(
        default="stop", description='"stop", or "skip" to drop the sample and count it'
    )
    scale: Scale = None

    @property
    def is_expensive(self) -> bool:
        return True

    def check(self) -> None:
        super().check()
        self.check_apart("function", "command", "url")
        self.check_apart("command", "url")
        if self.function is self.command is self.url is None:
            raise JobError(
                "model.function is missing. Give a function of (level, inputs), or model.command, "
                "or model.url and model.name."
            )
        if self.url is None and self.name is not None:
            raise self.refusal("name", "but only a server's model has one. Remove it.")
        if self.url is not None and self.name is None:
            raise self.refusal("name", 'and model.url needs it. Give one, such as "forward".')

    def on_equal_levels(self) -> list[str]:
        key, place = (
            ("url", 'A server gets it as "level" in its config')
            if self.url
            else ("command", 'A command gets it as "level" in the JSON on its standard input')
            if self.command
            else ("function", "A function gets it as its first argument")
        )
        text = (
            "every correction is exactly 0, so the solver may be ignoring its level, and then the "
            f"error leaves out its bias. {place}. If it has just one level, give model.costs = [1]."
        )
        return [caution(f"model.{key}", text)]

    def on_no_failures(self, fewest: int) -> list[str]:
        if self.on_failure != "skip" or self.scale is not None:
            return []
        return [
            "No evaluation failed, so the error assumes that none would, though one level has only "
            f"{fewest:,} samples. To allow for failures that they missed, give model.scale: twice "
            "the standard deviation of the result."
        ]

    def sampler(self, numerics: Numerics) -> SolverSampler:
        ladder, draws = Ladder.of(self, numerics), Draws(self.inputs)
        skips = self.on_failure == "skip"
        return SolverSampler(ladder, self.scale, self._evaluator(), draws, self.retries, skips)

    def _evaluator(self) -> Evaluator:
        if self.function is not None:
            return Called(self.function, self.timeout, Owner())
        if self.command is not None:
            return functools.partial(self.command, Owner(), self.timeout)
        return Served(self.url, str(self.name), self.timeout, Owner())
