"""Warnings about users' functions, which any method's state can show."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlmc_dist.core.agreement import errors_apart
from mlmc_dist.core.lanes import Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, Moments, moments_of
from mlmc_dist.results.variables import Variables, as_array, lines
from mlmc_dist.runtime.examiner import UNREPEATABLE, is_noted

NOT_FIXED = (
    "The seed does not fix this result bit for bit, because your function draws from a generator "
    "that is unseeded or that threads share. A level sampler should draw from its argument rng, "
    "and an SDE or a payoff should draw nothing."
)
NO_TELESCOPE = "does not telescope"

_FALSE_ALARM = 1e-4  # the chance that levels which do telescope get the warning

_Sides = dict[tuple[str, int], dict[int | None, Moments]]
"""By output and level: the moments as a fine level under None, and else by the finer level."""


def with_cautions(variables: Variables, lanes: Sequence[Lane], state: RunState) -> Variables:
    """Each point of a grid gets those of its own lanes, whose names start with its number."""
    texts = as_array(variables["warnings"].values).copy()
    points: dict[int, list[Lane]] = {}
    for lane in lanes:
        points.setdefault(int(lane.name.partition("/")[0]) if texts.ndim else 0, []).append(lane)
    for k, own in points.items():
        found = lines(texts.flat[k])
        if not any(NO_TELESCOPE in line for line in found):
            found += _mismatches(own, state, _FALSE_ALARM / len(points))[:1]
        texts.flat[k] = "\n".join(found + [NOT_FIXED] * is_noted(state, UNREPEATABLE))
    return variables | {"warnings": variables["warnings"]._replace(values=np.asarray(texts))}


def is_caution(warning: str) -> bool:
    return warning == NOT_FIXED or NO_TELESCOPE in warning


def _mismatches(lanes: Sequence[Lane], state: RunState, chance: float) -> list[str]:
    """A level must have one mean, whether fine or coarse (Giles 2008, eq. 5). Worst first."""
    pairs = list(_pairs(lanes, state))
    gaps = [(errors_apart(a, b, chance / len(pairs)), key, a, b) for key, a, b in pairs]
    return [
        f"Level {level} has the mean {a.mean:.6g}{'' if name == PRICE else f' of {name}'} as a "
        f"fine level and {b.mean:.6g} as a coarse one ({gap:.3g} standard errors apart), so the "
        f"sum {NO_TELESCOPE}, and its error bar is false. Compute a level in the same way on "
        "either side."
        for gap, (name, level), a, b in sorted(gaps, reverse=True)
        if gap
    ]


def _pairs(
    lanes: Sequence[Lane], state: RunState
) -> Iterator[tuple[tuple[str, int], Moments, Moments]]:
    """Pilots and surveys count too, and so do other lanes that have the same sampler."""
    samplers: dict[int, _Sides] = {}
    for lane in lanes:
        sides, ledger = samplers.setdefault(id(lane.sampler), {}), state.ledger(lane.name)
        for series in sorted(ledger, key=str):
            (fine, coarse), tally = series.term, ledger[series].tally
            for name in tally:
                moments = moments_of(tally, name)
                for level, use, side in (
                    (fine, None, moments.fine),
                    (coarse, fine, moments.coarse),
                ):
                    if level is not None:
                        uses = sides.setdefault((name, level), {})
                        uses[use] = uses.get(use, Moments()).merge(side)
    for sides in samplers.values():
        for key, uses in sides.items():
            if (as_fine := uses.pop(None, None)) is not None:
                yield from ((key, as_fine, as_coarse) for as_coarse in uses.values())
