"""Vector outputs. Each component is a quantity of its own, but a few of them steer the run."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import Component, Moments, QoI, check_sizes, vectors_of
from mlmc_dist.core.terms import Term

Entries = Iterable[tuple[Term, Entry]]

_FEW = 16  # components, which are all read in every round


class Vector(NamedTuple):
    """By component."""

    value: Doubles
    std_error: Doubles
    bias: Doubles

    @classmethod
    def of(
        cls, name: str, size: int, read: Callable[[Component], tuple[float, float, float]]
    ) -> "Vector":
        return cls(*np.array([read(Component(name, k)) for k in range(size)]).T.copy())

    @property
    def rmse(self) -> Doubles:
        return np.hypot(self.std_error, self.bias)


def vector_sizes(entries: Entries) -> dict[str, int]:
    """How many components each vector output has."""
    stats = next((entry.stats for _, entry in entries if entry.stats), {})
    return {name: one.size for name, one in vectors_of(stats).items()}


def leading(entries: Entries, output: QoI) -> QoI:
    """What stands for an output: itself, or that component of a vector which varies most."""
    if not (terms := _terms(entries, output)):
        return output
    return Component(str(output), int(np.argmax(sum(_variances(x) for x in terms))))


def largest(entries: Entries, output: QoI) -> QoI:
    """Likewise, the component whose estimate is furthest from 0."""
    if not (terms := _terms(entries, output)):
        return output
    return Component(str(output), int(np.argmax(np.abs(sum(x.mean for x in terms)))))


def components(entries: Entries, output: str, *, every: bool) -> list[QoI]:
    """An output's quantities. Short of `every` one, those that are likely to need the most: the
    noisiest, in all and on each term, and those with the largest corrections."""
    if not (terms := _terms(entries, output)):
        return [output]
    if every or np.size(terms[0].mean) <= _FEW:
        return [Component(output, k) for k in range(np.size(terms[0].mean))]
    needs = [sum(_variances(x) / x.samples for x in terms), *(_variances(x) for x in terms)]
    needs += [np.abs(x.mean) for x in terms[1:][-3:]]
    return [Component(output, k) for k in sorted({int(np.argmax(need)) for need in needs})]


def _terms(entries: Entries, output: QoI) -> list[Moments]:
    """Of the corrections, coarsest first; none unless the output is a vector."""
    if isinstance(output, Component):
        return []
    found = [(term.fine, vectors_of(entry.stats).get(output)) for term, entry in entries]
    vectors = [(fine, x) for fine, x in found if x]
    check_sizes(*(x.size for _, x in vectors))
    return [x.correction for _, x in sorted(vectors, key=lambda pair: pair[0])]


def _variances(moments: Moments) -> float:
    """0 while there is one sample."""
    return moments.m2 / max(1, moments.samples - 1)
