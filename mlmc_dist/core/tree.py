"""The fixed tree along which results merge, so that their rounding depends on the job alone.

Its leaves are numbered, as the batches of a series are. A node is 2^k leaves from a multiple of
2^k, and merges with its sibling alone, wherever and whenever the two meet. Leaf 0 has no parent,
so that it can serve as a witness. A round's *roots*, the nodes whose parents do not lie within the
round, are merged from left to right.

    a round of leaves 0 to 10:   0   1   (2 3)   ((4 5) (6 7))   (8 9)   10
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

Merge = Callable[[Any, Any], Any]
"""Of an earlier value and a later one. It changes neither."""


class Node(NamedTuple):
    first: int
    leaves: int
    value: Any

    @property
    def covered(self) -> range:
        return range(self.first, self.first + self.leaves)


def graft(nodes: dict[int, Node], node: Node, merge: Merge) -> None:
    """Add a node to those that are held by their first leaves, merging it as far as it goes."""
    first, leaves, value = node
    absorbed = []
    while first >= 2 * leaves and (other := nodes.get(first ^ leaves)) and other.leaves == leaves:
        value = merge(value, other.value) if first < other.first else merge(other.value, value)
        first, leaves = min(first, other.first), 2 * leaves
        absorbed.append(other.first)
    for one in absorbed:  # only now, so that a merge which fails loses no other node
        del nodes[one]
    nodes[first] = Node(first, leaves, value)


def pop_roots(nodes: dict[int, Node], left: range) -> Iterator[Node]:
    """Take out the finished roots at the start of what is left of a round."""
    first = left.start
    while (node := nodes.get(first)) and (
        first == 0 or first & node.leaves or first + 2 * node.leaves > left.stop
    ):
        yield nodes.pop(first)
        first += node.leaves


def gaps(whole: range, covered: Iterable[range]) -> list[range]:
    """The rest of a range, given parts of it that do not overlap."""
    found, first = [], whole.start
    for part in sorted(filter(None, covered), key=lambda one: one.start):
        found.append(range(first, part.start))
        first = part.stop
    return list(filter(None, [*found, range(first, whole.stop)]))
