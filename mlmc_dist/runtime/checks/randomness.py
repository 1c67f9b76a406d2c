"""Finding out where users' functions get their random numbers, by sampling a small batch again.

From the run's own generator, all is well. From an unseeded one, the samples are sound but cannot
be repeated. From one that starts alike in every call, task or process, the same samples are
counted again and again, and the error bar is false.
"""

import hashlib
import math
import pickle
import random
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlmc_dist.core.agreement import count_differences, same_samples
from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import Outside, name_of
from mlmc_dist.core.functions.digest import Reach
from mlmc_dist.core.pickling import dumps
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch
from mlmc_dist.runtime.checks.watched import Functions, Record, watching
from mlmc_dist.runtime.tasks import sample_batch

_SEEDERS = frozenset(
    ("seed", "manual_seed", "default_rng", "RandomState", "Random", "Generator", "PRNGKey")
)
_BEYOND_CHANCE = 20  # as many coincidences as this have a chance of about e^−20
_CORRELATED = 6  # standard errors
_SLOW_SECONDS = 0.5  # of a call, from which every slot should not wait for all the checks
_CHOSEN_SEED = 2**96  # the operating system gives NumPy 128 bits, and a person far fewer


class Subject(NamedTuple):
    """A small batch of a sampler, and the user's functions that it calls."""

    sampler: Sampler
    batch: Batch
    functions: Functions
    by_path: bool
    """The functions are handed paths. Otherwise they are handed a generator."""

    def repetition(self, cause: str) -> SamplingError:
        names = " or ".join(dict.fromkeys(map(name_of, self.functions)))
        remedy = (
            "Let it depend on its arguments alone: add a component to the SDE for further "
            "randomness, or write a level sampler and draw from its rng."
            if self.by_path
            else "Draw every random number from the argument rng, or seed your generator from "
            "it in each call, with rng.integers(2**32). A solver takes them from its inputs."
        )
        return SamplingError(
            f"Your function {names} {cause}, so the same random numbers would be used again and "
            f"again, and the error bar would be false. {remedy}"
        )


class Finding(NamedTuple):
    stats: SufficientStats
    repeats: bool
    """The same batch gives the same samples."""
    opening: bytes = b""
    """If not, a hash of the first samples, which no other process can match by chance."""
    is_partial: bool = False
    """The function is slow, and has yet to be compared on two batches."""


def examine(subject: Subject, threaded: bool, hurried: bool = False) -> Finding:
    """Raises a SamplingError if samples would be repeated. No other sampling may run meanwhile.

    `threaded` says that later on it will, and `hurried` that it is waiting to.
    """
    reaches = [Reach(function) for function in subject.functions]
    seeds = any(_SEEDERS & reach.names() for reach in reaches)
    held = [(one, _state(one)) for reach in reaches for one in reach.generators]
    pythons = any("random" in reach.modules and "seed" in reach.names() for reach in reaches)
    as_sent, shared = dumps(subject), _shared_states(pythons)
    (stats, first), start = _observe(subject), time.monotonic()
    again, second = _observe(subject)
    is_partial = hurried and not subject.by_path and time.monotonic() - start > _SLOW_SECONDS
    differing = count_differences(first.values, second.values)
    if not differing and same_samples(stats, again):
        if not is_partial:
            _check_repeatable(subject, first, seeds)
        repeats = not threaded or shared == _shared_states(pythons)
        return Finding(stats, repeats, is_partial=is_partial)
    _check_held(subject, [one for one, state in held if _state(one) != state])
    if differing < _BEYOND_CHANCE:
        return Finding(stats, repeats=False)
    if not count_differences(first.values, _observe(pickle.loads(as_sent))[1].values):
        raise subject.repetition("keeps a state of which every task gets the same copy")
    opening = hashlib.sha256(b"".join(values.tobytes() for values in first.values)).digest()
    return Finding(stats, repeats=False, opening=opening)


def examine_solver(subject: Subject, threaded: bool) -> Finding:
    """The same from two evaluations. Threads do not matter, since they share no function."""
    stats = sample_batch(subject.sampler, subject.batch)
    if not (repeats := same_samples(stats, sample_batch(subject.sampler, subject.batch))):
        own = (one for one in subject.functions if not isinstance(one, Outside))
        _check_held(subject, [one for function in own for one in Reach(function).generators])
    return Finding(stats, repeats)


def _observe(subject: Subject) -> tuple[SufficientStats, Record]:
    sampler, batch, functions, by_path = subject
    if not by_path:
        watched, record = watching(sampler, functions, functions, by_path)
        return sample_batch(watched, batch), record
    stats = sample_batch(sampler, batch)
    # A watched SDE runs on arrays. If it was written for single numbers, the rest is watched alone.
    for chosen in [functions, *([one] for one in functions[::-1] if len(functions) > 1)]:
        watched, record = watching(sampler, functions, chosen, by_path)
        try:
            sample_batch(watched, batch)
        except SamplingError:
            continue
        if record.calls:
            return stats, record
    return stats, Record()


def _check_repeatable(subject: Subject, first: Record, seeds: bool) -> None:
    """`seeds` says that the code mentions a way to seed a generator."""
    if first.heeds_order:
        raise subject.repetition(
            "gives a path a result that depends on its place in the array, as when it seeds a "
            "generator of its own"
        )
    if subject.by_path:
        return
    other = _observe(subject._replace(batch=subject.batch._replace(start=subject.batch.samples)))[1]
    for a, b in zip(first.values, other.values, strict=False):
        if a.shape != b.shape or a.ndim != 1:
            continue
        if np.array_equal(a, b):
            random_looking = np.ptp(a) > 0 if a.size > 1 else seeds
            if (first.left_rng_alone and random_looking) or _surprise(a) > _BEYOND_CHANCE:
                raise subject.repetition(
                    "returns the same samples for every batch, as when it seeds a generator of "
                    "its own"
                )
        elif seeds and _are_correlated(a, b):
            raise subject.repetition("seems to draw a part of each sample from a seed of its own")


def _check_held(subject: Subject, drawn_from: Sequence[Any]) -> None:
    """Of the generators that the functions keep from one call to the next."""
    if not drawn_from:
        return
    copies = pickle.loads(dumps(subject.functions))
    imported = [one for function in copies for one in Reach(function).generators]
    for generator in drawn_from:
        if not any(generator is one for one in imported):
            raise subject.repetition("keeps a generator of which every task gets the same copy")
        if _has_chosen_seed(generator):
            raise subject.repetition("keeps a generator that is seeded alike in every process")


def _has_chosen_seed(generator: Any) -> bool:
    """NumPy's global one is exempt: whoever seeded it here need not have done so elsewhere."""
    bits = getattr(generator, "bit_generator", getattr(generator, "_bit_generator", generator))
    if bits is _global_bits() or not isinstance(bits, np.random.BitGenerator):
        return False
    entropy = getattr(bits.seed_seq, "entropy", None)
    return not (isinstance(entropy, int) and entropy > _CHOSEN_SEED)


def _global_bits() -> Any:
    return np.random.get_bit_generator()  # type: ignore[attr-defined]


def _state(generator: Any) -> bytes:
    return b"" if isinstance(generator, random.SystemRandom) else pickle.dumps(generator)


def _shared_states(pythons: bool) -> bytes:
    """Of the generators that threads share. Python's is optional, since Dask draws from it."""
    return pickle.dumps((_global_bits().state, pythons and random.getstate()))


def _surprise(values: Doubles) -> float:
    """−ln of the chance that further samples like these come out the same, one by one."""
    counts = np.unique(values, return_counts=True)[1]
    return float(-(counts * np.log(counts / values.size)).sum())


def _are_correlated(a: Doubles, b: Doubles) -> bool:
    """Position by position, and by which side of its median each lies, so that tails do no harm."""
    above = [x > np.median(x) for x in (a, b)]
    if min(int(one.sum()) for one in above) < 2 * _BEYOND_CHANCE:
        return False
    x, y = ((one - one.mean()) / one.std() for one in above)
    return bool(x @ y / math.sqrt(a.size) > _CORRELATED)
