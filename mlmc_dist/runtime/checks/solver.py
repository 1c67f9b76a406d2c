"""What two to five evaluations of a solver's cheapest level tell of it."""

from concurrent.futures import ThreadPoolExecutor

from mlmc_dist.core.agreement import same_samples
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import Outside
from mlmc_dist.core.functions.digest import Reach
from mlmc_dist.runtime.checks.randomness import Finding, Subject, check_held
from mlmc_dist.runtime.tasks import sample_batch


def examine_solver(subject: Subject, threaded: bool) -> Finding:
    """Raises a SamplingError if it has randomness of its own that every task would repeat."""
    sampler, batch, functions, _ = subject
    own = [function for function in functions if not isinstance(function, Outside)]
    tally, is_safe = sample_batch(sampler, batch), True
    if own and threaded:
        batches = batch, batch._replace(start=batch.samples)
        alone = tally, sample_batch(sampler, batches[1])
        with ThreadPoolExecutor(2) as threads:
            together = [threads.submit(sample_batch, sampler, one) for one in batches]
        try:
            if all(same_samples(a, b.result()) for a, b in zip(alone, together, strict=True)):
                return Finding(tally, repeats=True)
        except SamplingError:
            pass
        is_safe = False
    if repeats := same_samples(tally, sample_batch(sampler, batch)):
        return Finding(tally, repeats, is_thread_safe=is_safe)
    check_held(subject, [one for function in own for one in Reach(function).generators])
    return Finding(tally, repeats, is_thread_safe=is_safe)
