"""Warnings about users' functions, which any method's state can show."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mlmc_dist.core.agreement import errors_apart
from mlmc_dist.core.cautions import is_caution
from mlmc_dist.core.failures import FAILURES, Failures, failures_of
from mlmc_dist.core.lanes import Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, Moments, QoI, TermMoments, moments_of, quantities_of
from mlmc_dist.core.problem import Model
from mlmc_dist.results.variables import Described, Variables, as_array, lines
from mlmc_dist.runtime.checks.notes import UNREPEATABLE, is_noted

NOT_FIXED = (
    "The seed does not fix this result bit for bit, because your function draws from a generator "
    "that is unseeded or that threads share. A level sampler should draw from its argument rng, "
    "and an SDE or a payoff should draw nothing."
)
NO_TELESCOPE = "does not telescope"
SKIPPED = "failed and were skipped"

_FALSE_ALARM = 1e-4  # the chance that levels which do telescope get the warning
_MOST_QUANTITIES = 300  # that are compared, spread evenly over a long vector

_Sides = dict[tuple[QoI, int], dict[int | None, Moments]]
"""By output and level: the moments as a fine level under None, and else by the finer level."""


def with_cautions(
    variables: Variables, lanes: Sequence[Lane], state: RunState, model: Model
) -> Variables:
    """Each point of a grid gets those of its own lanes, whose names start with its number."""
    texts = as_array(variables["warnings"].values).copy()
    points: dict[int, list[Lane]] = {}
    for lane in lanes:
        points.setdefault(int(lane.name.partition("/")[0]) if texts.ndim else 0, []).append(lane)
    failures = {k: _failures(own, state) for k, own in points.items()}
    for k, own in points.items():
        found = lines(texts.flat[k])
        if not any(NO_TELESCOPE in line for line in found):
            found += _mismatches(own, state, _FALSE_ALARM / len(points))[:1]
        if (cautions := model.on_equal_levels()) and _has_no_corrections(own, state):
            found += cautions
        found += _skipped(failures[k])
        if len(counted := failures[k].values()) > 1 and not any(x.dropped for x in counted):
            found += model.on_no_failures(min(x.samples for x in counted))
        texts.flat[k] = "\n".join(found + [NOT_FIXED] * is_noted(state, UNREPEATABLE))
    warnings = variables["warnings"]._replace(values=np.asarray(texts))
    return variables | {"warnings": warnings} | _failure_counts(variables, failures)


def is_raised(warning: str) -> bool:
    """Whether `md.run` raises it as a RuntimeWarning even if the run met its target."""
    return is_caution(warning) or any(x in warning for x in (NOT_FIXED, NO_TELESCOPE, SKIPPED))


def _has_no_corrections(lanes: Sequence[Lane], state: RunState) -> bool:
    """Whether some were sampled, and each was exactly 0. Extra outputs, such as a time, aside."""
    corrections = [
        moments.correction
        for lane in lanes
        for series, entry in state.ledger(lane.name).items()
        if series.term.coarse is not None
        and isinstance(moments := entry.stats.get(PRICE), TermMoments)
        and moments.samples
    ]
    return bool(corrections) and not any(np.any(x.mean) or np.any(x.m2) for x in corrections)


def _failures(lanes: Sequence[Lane], state: RunState) -> dict[int, Failures]:
    """By fine level. Only a solver has any."""
    found: dict[int, Failures] = {}
    for ledger in (state.ledger(lane.name) for lane in lanes):
        for series in sorted(ledger, key=lambda one: (one.term.fine, str(one))):
            if FAILURES in (stats := ledger[series].stats):
                level = series.term.fine
                found[level] = found.get(level, Failures()).merge(failures_of(stats))
    return found


def _skipped(failures: Mapping[int, Failures]) -> list[str]:
    if not (failed := {level: one for level, one in sorted(failures.items()) if one.dropped}):
        return []
    counts = (f"{x.dropped:,} of {x.dropped + x.samples:,} on level {k}" for k, x in failed.items())
    return [
        f"Samples {SKIPPED}: {', '.join(counts)}. The estimate is of the inputs that succeed on "
        "the finest level, so it has a bias that its error leaves out. If failures come by "
        "chance, model.retries costs far less. The first: "
        + " ".join(next(iter(failed.values())).first.split())
    ]


def _failure_counts(
    variables: Variables, points: Mapping[int, Mapping[int, Failures]]
) -> Variables:
    if not any(points.values()) or "level" not in variables:
        return {}
    grid, levels = variables["warnings"], np.ravel(variables["level"].values).tolist()
    counts = np.zeros((np.size(grid.values), len(levels)), np.int64)
    for k, failures in points.items():
        counts[k] = [failures.get(level, Failures()).dropped for level in levels]
    shaped = counts.reshape(*np.shape(grid.values), len(levels))
    return {"failures": Described("samples that were skipped", shaped, (*grid.dims, "level"))}


def _mismatches(lanes: Sequence[Lane], state: RunState, chance: float) -> list[str]:
    """A level must have one mean, whether fine or coarse (Giles 2008, eq. 5). Worst first."""
    pairs = list(_pairs(lanes, state))
    gaps = [(errors_apart(a, b, chance / len(pairs)), key, a, b) for key, a, b in pairs]
    return [
        f"Level {level} has the mean {a.mean:.6g}{'' if name == PRICE else f' of {name}'} as a "
        f"fine level and {b.mean:.6g} as a coarse one ({gap:.3g} standard errors apart), so the "
        f"sum {NO_TELESCOPE}, and its error bar is false. Compute a level in the same way on "
        "either side."
        for gap, (name, level), a, b in sorted(gaps, key=lambda one: -one[0])
        if gap
    ]


def _pairs(
    lanes: Sequence[Lane], state: RunState
) -> Iterator[tuple[tuple[QoI, int], Moments, Moments]]:
    """Pilots count too, and so do other lanes that have the same sampler."""
    samplers: dict[int, _Sides] = {}
    for lane in lanes:
        sides, ledger = samplers.setdefault(id(lane.sampler), {}), state.ledger(lane.name)
        for series in sorted(ledger, key=str):
            (fine, coarse), stats = series.term, ledger[series].stats
            # A solver computes a level in one way, on whichever side.
            quantities = [] if FAILURES in stats else list(quantities_of(stats))
            for name in quantities[:: 1 + len(quantities) // _MOST_QUANTITIES]:
                moments = moments_of(stats, name)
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
