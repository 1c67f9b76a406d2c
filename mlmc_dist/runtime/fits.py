"""The fits that samplers wait for: each a few rounds of tasks, whose arrays go into the state."""

import math
from collections.abc import Callable

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted, Fitting
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.sampler import Sampler

_Then = Callable[[Sampler], None]


class Fits:
    def __init__(self, state: RunState, gather: Callable[..., None]) -> None:
        """`gather` is the agenda's."""
        self._state, self._gather = state, gather
        self._waiting: dict[str, list[tuple[Fitted, _Then]]] = {}
        self._costs: dict[str, float] = {}
        self._spent: dict[str, float] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    @property
    def cost(self) -> float:
        """Of all that have been asked for."""
        return math.fsum(self._costs.values())

    @property
    def spent(self) -> float:
        return math.fsum(self._spent.values())

    def when_ready(self, fitted: Fitted, then: _Then) -> None:
        """Call `then` with the sampler: at once, or when its fit is complete."""
        if (name := fitted.name) in self._waiting:
            self._waiting[name].append((fitted, then))
        elif name in self._costs:
            then(fitted.sampler(self._state.fits.get(name, {})))
        else:
            self._waiting[name] = [(fitted, then)]
            self._costs[name], self._spent[name] = fitted.fitting.cost(), 0.0
            self._next_round(name, fitted.fitting)

    def _next_round(self, name: str, fitting: Fitting) -> None:
        arrays = self._state.fits.get(name, {})
        if not (tasks := fitting.tasks(arrays)):
            self._spent[name] = self._costs[name]
            for fitted, then in self._waiting.pop(name):
                then(fitted.sampler(arrays))
            return

        costs = fitting.costs(arrays)

        def absorb(results: list[Arrays]) -> None:
            self._state.fits[name] = fitting.absorb(arrays, results)
            self._next_round(name, fitting)

        def ended(positions: range) -> None:
            self._spent[name] += sum(costs[positions.start : positions.stop])

        self._gather(tasks, absorb, fitting.merge, ended)
