"""Work as it is handed out: numbered units, such as the batches of a series, in pieces."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mlmc_dist.core.tree import Merge, Node, graft


class Work(NamedTuple):
    """What a worker is sent. Calling it runs the units one after another."""

    shared: Any
    """What it has in common with other pieces, such as its sampler."""
    run: Callable[[Any, int], Any]
    """Of that and a unit's number."""
    merge: Merge
    units: range

    def __call__(self) -> list[Node]:
        nodes: dict[int, Node] = {}
        for unit in self.units:
            graft(nodes, Node(unit, 1, self.run(self.shared, unit)), self.merge)
        return list(nodes.values())


@dataclass(frozen=True, eq=False)
class Request:
    """One round of a series, or of a fit."""

    work: Callable[[range], Work]
    record: Callable[[Sequence[Node]], None]
    """Takes any of the results, in any order."""
    kind: Hashable
    """Units of one kind take about as long as each other, for their weight."""
    cost: float = 0.0
    """The counted cost of a unit of weight 1; 0 if it is not counted."""
    round: int = 0


class Piece(NamedTuple):
    request: Request
    units: range
    weight: float = 1.0
    """Of each unit."""
    losses: int = 0
    """How often in a row a worker was lost with it."""

    @property
    def work(self) -> Work:
        return self.request.work(self.units)

    def record(self, nodes: Sequence[Node]) -> None:
        self.request.record(nodes)
