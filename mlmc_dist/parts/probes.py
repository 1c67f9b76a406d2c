"""What needs no sampling: tests of a user's NumPy methods on the paths that a model gives them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Term
from mlmc_dist.job.study import Problem
from mlmc_dist.parts.comparisons import sample
from mlmc_dist.parts.contract import OwnPayoff
from mlmc_dist.parts.model import OwnSDE

_Function = Callable[[Doubles], Doubles]
"""From paths to values, each with the paths along its last axis."""

_PATHS = 2048
_HALVINGS = 48
_ROUNDING = 1e-9  # of the values' size
_LEAST_JUMP = 1e-5  # likewise; a square root rises by less over what the halvings leave
_ROUGHLY = 5  # the factor by which a declared size may be too small


def payoff_faults(model: Any, contract: OwnPayoff) -> Iterator[str]:
    part, preset, calls = contract.part, contract.preset, list[tuple[Doubles, Doubles]]()
    _run(model, contract.model_copy(update={"function": _recording("payoff", calls)}))
    t, x = max(calls, key=lambda call: call[1].size)

    def paid(paths: Doubles) -> Doubles:
        value = part.payoff(t.copy(), paths.copy())
        return np.array(value[PRICE] if isinstance(value, Mapping) else value, np.float64, ndmin=2)

    if faults := list(_impurities("payoff", paid, x)):
        yield from faults
        return
    if part.payments:
        yield from _foresight(paid, t, x)
    if preset is None:
        return
    wide = np.concatenate([x, x / 2, x * 2], axis=-1)
    if preset.continuous and (jump := _jump(paid, wide)):
        yield f"It declares kinked, but its payoff {jump}. Declare jumping."
    powers = np.random.default_rng(0).random(x.shape)
    far, further = (np.nanmax(abs(paid(x * factor**powers))) for factor in (1e4, 1e12))
    if preset.bounded and further > 2 * far:
        yield "It declares bounded=True, but its payoff grows with the prices. Leave that out."
    if (spread := paid(x).sum(axis=0).std()) > _ROUGHLY * preset.scale:
        yield (
            f"It declares the scale {preset.scale:g}, but its payoff has a standard deviation of "
            f"{spread:.3g}. Give the size of a payment."
        )


def model_faults(model: OwnSDE, contract: Any) -> Iterator[str]:
    part, preset, calls = model.part, model.preset, list[tuple[float, Doubles]]()
    _run(model.model_copy(update={"drift": _recording("drift", calls)}), contract)
    # The last state, which is the most spread, at times all over the path.
    times = sorted({t for t, _ in calls})
    end, x = max(calls, key=lambda call: call[0])
    for name in ("drift", "diffusion"):
        for t in times[:: 1 + len(times) // 4]:
            function = _coefficient(getattr(part, name), t)
            faults = list(_impurities(name, function, x))
            if preset and not faults and (jump := _jump(function, x)):
                faults.append(f"It declares smooth, but its {name} {jump}. Declare nothing.")
            yield from faults
            if faults:
                break
    spots = np.ravel(part.spot)
    if preset and spots.all():
        moves = np.atleast_2d(x)[: len(spots)].std(axis=-1) / abs(spots) / np.sqrt(end)
        if moves.max() > _ROUGHLY * preset.volatility:
            yield (
                f"It declares the volatility {preset.volatility:g}, but its paths have one of "
                f"about {moves.max():.2g}."
            )


def _recording(method: str, calls: list[Any]) -> Callable[..., Any]:
    def call(part: Any, t: Any, x: Doubles) -> Any:
        calls.append((t, x.copy()))
        return getattr(part, method)(t, x)

    return call


def _run(model: Any, contract: Any) -> None:
    sampler = Problem.of(model, contract).sampler(Numerics())
    sample(sampler, Term(max(sampler.hierarchy().first_level, 3)), _PATHS)


def _coefficient(method: Callable[..., Any], t: float) -> _Function:
    def rows(value: Any, paths: int) -> list[Doubles]:
        """A plain number may stand for any row."""
        if isinstance(value, list | tuple) or np.ndim(value) > 1:
            return [row for entry in value for row in rows(entry, paths)]
        return [np.broadcast_to(np.asarray(value, np.float64), paths)]

    return lambda x: np.array(rows(method(t, x.copy()), x.shape[-1]))


def _differ(a: Doubles, b: Doubles) -> bool:
    return not np.allclose(a, b, _ROUNDING, _ROUNDING * np.nanmax(abs(a)), equal_nan=True)


def _impurities(name: str, function: _Function, x: Doubles) -> Iterator[str]:
    if _differ(values := function(x), function(x)):
        yield f"Its {name} gives other values each time. Let it depend on t, x and its keys alone."
    elif _differ(values[..., 1::3], function(x[..., 1::3])):
        yield (
            f"Its {name} gives a path a value that depends on the other paths. Paths lie along the "
            "last axis, so give each sum, mean or maximum an axis, and draw no random numbers."
        )


def _foresight(paid: _Function, t: Doubles, x: Doubles) -> Iterator[str]:
    """Other paths take over after each time, which must leave what was paid by then alone."""
    rows = paid(x)
    skipped = len(t) - len(rows)
    for k in range(skipped, len(t) - 1, 1 + len(t) // 32):
        spliced, early = x.copy(), slice(k + 1 - skipped)
        spliced[..., k + 1 :, :] = x[..., k + 1 :, ::-1]
        if _differ(rows[early], paid(spliced)[early]):
            yield (
                f"Its payoff looks ahead: what it pays by the time {t[k]:g} depends on later "
                "prices. Pay that amount once they are known."
            )
            return


def _jump(function: _Function, x: Doubles) -> str:
    """Where it jumps, if it does between any two paths that end side by side, or two others.

    The way between them is halved again and again, keeping the half that has more of the change.
    """
    ordered = x[..., np.argsort(x.reshape(-1, x.shape[-1])[-1])]
    a = np.concatenate([ordered[..., :-1], x[..., :-1]], axis=-1)
    b = np.concatenate([ordered[..., 1:], x[..., 1:]], axis=-1)
    at_a, at_b = function(a), function(b)
    size = np.nanmax(abs(at_a))
    for _ in range(_HALVINGS):
        at_middle = function(middle := (a + b) / 2)
        first = abs(at_middle - at_a).sum(axis=0) >= abs(at_b - at_middle).sum(axis=0)
        a, at_a = np.where(first, a, middle), np.where(first, at_a, at_middle)
        b, at_b = np.where(first, middle, b), np.where(first, at_middle, at_b)
    heights = np.nan_to_num(abs(at_b - at_a)).max(axis=0)
    if not heights[worst := heights.argmax()] > _LEAST_JUMP * size:
        return ""
    place = ", ".join(f"{price:.5g}" for price in np.ravel(a[..., worst])[-4:])
    return f"jumps by {heights[worst]:.3g} where x ends in {place}"
