"""Stepping a user's SDE: compiled where Numba can take the functions, and in NumPy otherwise.

Milstein's term needs the derivative of b along b. A difference over b √h stands in for it
(Kloeden and Platen's explicit scheme), so that the user need not give one.
"""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import Kernel, inline
from mlmc_dist.core.custom import shaped
from mlmc_dist.core.functions import describe

_MOST_KEPT = 64
_compiled: dict[tuple[str, str], Kernel[Any] | None] = {}
_compiling = threading.Lock()


def compiled_scalar(drift: Callable[..., Any], diffusion: Callable[..., Any]) -> Kernel[Any] | None:
    """A kernel for a scalar SDE, or None if its functions do not compile."""
    key = describe(drift).digest, describe(diffusion).digest
    with _compiling:
        if key not in _compiled:
            if len(_compiled) == _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
            try:
                with warnings.catch_warnings(action="ignore"):
                    _compiled[key] = _scalar_kernel(_scalar(drift), _scalar(diffusion))
            except Exception:
                _compiled[key] = None
        return _compiled[key]


def _scalar(function: Callable[..., Any]) -> Callable[[float, float], float]:
    compiled: Any = inline(getattr(function, "py_func", function))
    compiled.compile("float64(float64, float64)")
    compiled.disable_compile()
    return compiled  # type: ignore[no-any-return]


def _scalar_kernel(
    a: Callable[[float, float], float], b: Callable[[float, float], float]
) -> Kernel[Any]:
    def step_scalar(
        shocks: Singles,
        table: Doubles,
        tamed: bool,
        milstein: bool,
        values: Doubles,
        loadings: Doubles,
        drift: Doubles,
    ) -> None:
        for k in range(len(shocks)):
            z, before, after, loading = shocks[k], values[k], values[k + 1], loadings[k]
            t, h, unit = table[k, 0], table[k, 1], table[k, 2]
            root, half_per_root = table[k, 3], table[k, 4]
            for i in range(z.size):
                x, dw = before[i], unit * z[i]
                slope, scale = a(t, x), b(t, x)
                if tamed:
                    slope /= 1 + h * abs(slope)
                move = slope * h + scale * dw
                if milstein:
                    move += (b(t, x + scale * root) - scale) * half_per_root * (dw * dw - h)
                after[i], loading[i], drift[i] = x + move, scale, slope

    return Kernel(step_scalar, cache=False)


@dataclass(frozen=True)
class System:
    """Any number of components. Without `factors`, each has a Brownian motion of its own."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    factors: int | None
    correlation: Doubles
    tamed: bool
    milstein: bool

    def evolve(
        self,
        shocks: Singles,
        table: Doubles,
        values: Doubles,
        loadings: Doubles,
        last_drift: Doubles,
    ) -> None:
        for k, (t, h, unit, root, _) in enumerate(table.tolist()):
            x, dw = values[:, k], unit * shocks[:, k].astype(np.float64)
            a, b = self._a(t, x), self._b(t, x)
            if self.tamed:
                a = a / (1 + h * np.linalg.norm(a, axis=0))
            move = a * h + self._times(b, dw)
            if self.milstein and h > 0:
                move += self._milstein(t, x, b, dw, root)
            values[:, k + 1], loadings[:, :, k] = x + move, b
        last_drift[...] = a

    def _milstein(self, t: float, x: Doubles, b: Doubles, dw: Doubles, root: float) -> Doubles:
        """½ Σ (∂b(j)/∂x · b(k)) (ΔW(j) ΔW(k) − ρ(j, k) h): Milstein's term without Lévy areas."""
        total = np.zeros_like(x)
        for j in range(len(self.correlation)):
            column = self._times(b, np.eye(len(self.correlation))[:, j, None])
            change = self._b(t, x + root * column) - b
            total += self._times(change, dw * dw[j] - self.correlation[:, j, None] * root**2)
        return total / (2 * root)

    def _times(self, b: Doubles, dw: Doubles) -> Doubles:
        result: Doubles = (b * dw).sum(axis=1) if self.factors else b[:, 0] * dw
        return result

    def _a(self, t: float, x: Doubles) -> Doubles:
        given = _as_given(x)
        return shaped(self.drift(t, given), given.shape, "model.drift").reshape(x.shape)

    def _b(self, t: float, x: Doubles) -> Doubles:
        """By component, factor (one, unless `factors` is given) and path."""
        given = _as_given(x)
        shape = (*given.shape[:-1], self.factors, x.shape[1]) if self.factors else given.shape
        b = shaped(self.diffusion(t, given), shape, "model.diffusion")
        return b.reshape(len(x), -1, x.shape[1])


def _as_given(x: Doubles) -> Doubles:
    """A copy for the user's function, without the axis of components if there is only one."""
    return np.array(x if len(x) > 1 else x[0])
