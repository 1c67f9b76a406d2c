"""The result so far, kept in each checkpoint of a job that has a user's classes.

Any other unfinished store is opened by building its job's study again. A class decides what the
study is, and a store runs no code, so here the run leaves its report behind instead.
"""

import contextlib
import json
import time
from collections.abc import Callable

import numpy as np

from mlmc_dist.core.errors import StoreError
from mlmc_dist.core.ledger import RunState
from mlmc_dist.results.variables import Described, Variables, as_array
from mlmc_dist.runtime.checks.notes import noted, renote

_NOTE = "report"
_NOTICED = 0.5  # seconds. A report that takes longer, as a large grid's may, is not made each time.
_SHARE = 0.1  # of the time, for such reports


class ReportKeeper:
    """Gives a copy of a state that holds its own report, or a slightly earlier one."""

    def __init__(self, report: Callable[[RunState], Variables]) -> None:
        self._report, self._text, self._due = report, b"", 0.0

    def __call__(self, state: RunState) -> RunState:
        if (start := time.monotonic()) >= self._due:
            with contextlib.suppress(Exception):  # a fault in a user's method must lose no sample
                self._text = _encoded(self._report(state.pooled()))
            took = time.monotonic() - start
            self._due = start + took / _SHARE if took > _NOTICED else 0.0
        renote(kept := state.snapshot(), _NOTE, self._text or noted(state, _NOTE))
        return kept


def kept_report(state: RunState) -> Variables:
    try:
        return {
            name: Described(long_name, np.array(values, dtype).reshape(shape), tuple(dims))
            for name, long_name, dims, dtype, shape, values in json.loads(noted(state, _NOTE))
        }
    except (TypeError, ValueError):
        raise StoreError(
            "The store holds no result so far that can be read without your classes. "
            "Run its job again: md.run(job, store=...)."
        ) from None


def _encoded(variables: Variables) -> bytes:
    rows = []
    for name, (long_name, values, dims) in variables.items():
        array = as_array(values)
        rows.append([name, long_name, dims, array.dtype.str, array.shape, array.tolist()])
    return json.dumps(rows).encode()
