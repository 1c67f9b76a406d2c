"""Vector outputs. Each component is a quantity of its own, but a few of them steer the run."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import Component, Moments, QoI, TermMoments, check_sizes, vectors_of
from mlmc_dist.core.terms import Term

Entries = Iterable[tuple[Term, Entry]]

LONG = 1000
"""Components, beyond which those that are alike share one reading."""

_FEW = 16  # components, which are all read in every round
_ALIKE = 0.05  # the share by which their sizes may differ, which is less than the noise in those


class Vector(NamedTuple):
    """By component."""

    value: Doubles
    std_error: Doubles
    bias: Doubles

    @classmethod
    def of(
        cls,
        entries: Entries,
        name: str,
        standing_for: Indices,
        read: Callable[[Component], tuple[float, float, float]],
    ) -> "Vector":
        """Each has its own value, and the errors of the one that stands for it."""
        chosen, places = np.unique(standing_for, return_inverse=True)
        found = cls(*np.array([read(Component(name, k)) for k in chosen.tolist()])[places].T.copy())
        if len(chosen) == len(places):
            return found
        return found._replace(value=np.sum([x.mean for x in _terms(entries, name)], axis=0))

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


def representatives(entries: Entries, output: str) -> Indices:
    """For each component, the noisiest of those whose samples are alike on every term.

    Reading one takes about a millisecond, and a field on a fine mesh has few that differ.
    """
    terms = [(term, x) for term, entry in entries if (x := vectors_of(entry.stats).get(output))]
    if (size := terms[0][1].size) <= LONG:
        return np.arange(size)
    keys = [key for term, x in terms if x.samples > 1 for key in _cells(term, x)]
    noise = np.sum([x.correction.m2 / x.samples**2 for _, x in terms if x.samples], axis=0)
    order = np.lexsort([-noise, *keys])
    is_first = np.append(True, np.any([x[order[1:]] != x[order[:-1]] for x in keys], axis=0))
    found = np.empty(size, np.int64)
    found[order] = order[is_first][np.cumsum(is_first) - 1]
    return found


def _cells(term: Term, moments: TermMoments) -> Iterator[Doubles]:
    """Whole numbers for all that a term's errors are judged by. A mean counts as far as it stands
    out of its noise; that of the first term, which shows no bias, only beside its spread."""
    samples, mean, m2, _, m4 = moments.correction
    noise = m2 / samples ** (1 if term.coarse is None else 2)
    squares = [m2, np.sqrt(m4), np.sqrt(moments.fine.m4), mean * mean + noise]
    if means := moments.replicates:
        squares.append(sum((x - mean) ** 2 for x in means))
    yield np.sign(mean)
    for square in squares:
        yield np.floor(np.log(np.maximum(square, 1e-300)) / (2 * _ALIKE))


def components(entries: Entries, output: str) -> list[QoI]:
    """Those of an output's quantities that are likely to need the most: the noisiest, in all and
    on each term, and those with the largest corrections."""
    if not (terms := _terms(entries, output)):
        return [output]
    if np.size(terms[0].mean) <= _FEW:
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
