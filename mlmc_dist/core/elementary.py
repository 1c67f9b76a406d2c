"""Elementary functions as polynomials. A call into libm would keep a kernel's loop scalar."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import chebyshev

from mlmc_dist.core.compiled import inline

_LONGEST_CHAIN = 6


def _bit_cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _reinterpret(typing: Any, value: Any, dtype: Any) -> Any:
    return dtype.instance_type(value, dtype), _bit_cast


def _horner(typing: Any, x: Any, coefficients: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def evaluate(point: Any, terms: list[Any]) -> Any:
            if len(terms) > _LONGEST_CHAIN:  # even and odd powers apart, so that they overlap
                square = builder.fmul(point, point)
                terms = [evaluate(square, terms[0::2]), evaluate(square, terms[1::2])]
            *lower, total = terms
            for coefficient in reversed(lower):
                product = builder.fmul(total, point, flags=["contract"])
                total = builder.fadd(product, coefficient, flags=["contract"])
            return total

        point, table = arguments
        return evaluate(point, [builder.extract_value(table, k) for k in range(len(coefficients))])

    return x(x, coefficients), emit


def _reversed(typing: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, words: builder.bitreverse(words[0])


reverse_bits: Callable[[Any], Any] = intrinsic(_reversed)

reinterpret: Callable[[Any, Any], Any] = intrinsic(_reinterpret)
"""The bits of a number as another type of the same size."""

polynomial: Callable[[Any, tuple[Any, ...]], Any] = intrinsic(_horner)
"""Σ coefficients[k] x^k, unrolled. `x` and the coefficients have one floating type."""


def interpolating_series(function: Callable[[float], float], terms: int) -> tuple[float, ...]:
    """The polynomial through a function's values at Chebyshev's points in [−1, 1].

    The sums are exact, so that the coefficients do not depend on the machine's linear algebra.
    """
    angles = [math.pi * (k + 0.5) / terms for k in range(terms)]
    points = [(angle, function(math.cos(angle))) for angle in angles]
    sums = (math.fsum(y * math.cos(n * angle) for angle, y in points) for n in range(terms))
    series = [total * (2 if n else 1) / terms for n, total in enumerate(sums)]
    return tuple(map(float, chebyshev.cheb2poly(series)))


_LN2 = math.log(2)
_EXP_SLOPE = interpolating_series(lambda t: math.expm1(t * _LN2 / 2) / t, 10)
_EXP_SERIES = (1.0, *(term * (2 / _LN2) ** k for k, term in enumerate(_EXP_SLOPE, 1)))
_SHORT_EXP_SERIES = tuple(np.float32(1 / math.factorial(k)) for k in range(8))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_SHORT_ATANH_SERIES = tuple(map(np.float32, _ATANH_SERIES[:5]))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SHORT_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))


@inline
def exp(x: float) -> float:
    """e^x to a relative 1e-13; 0 below −708, infinite above 709, and NaN for NaN."""
    shifted = x * (1 / _LN2) + _ROUNDER
    remainder = x - (shifted - _ROUNDER) * _LN2
    power_of_two = reinterpret((reinterpret(shifted, np.int64) + 1023) << 52, np.float64)
    value: float = polynomial(remainder, _EXP_SERIES) * power_of_two
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inline
def decay(x: np.float32) -> np.float32:
    """e^−x for x ≥ 0, in single precision and so twice as fast; 0 beyond 87."""
    halvings = np.rint(x * np.float32(1 / _LN2))
    remainder = halvings * np.float32(_LN2) - x
    power_of_two = reinterpret(np.int32((127 - np.int32(halvings)) << 23), np.float32)
    value: np.float32 = polynomial(remainder, _SHORT_EXP_SERIES) * power_of_two
    return np.float32(0) if x > np.float32(87) else value


@inline
def root(x: float) -> np.float32:
    """√x to single precision, for a coefficient of noise that has no more; 0 below zero."""
    value: np.float32 = np.sqrt(np.float32(positive_part(x)))
    return value


@inline
def log(x: float) -> float:
    """ln x to a relative 1e-15, for x of at least 1e-307; NaN for NaN and infinity."""
    bits = reinterpret(x, np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = reinterpret(bits - (exponent << 52), np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    value: float = np.int32(exponent) * _LN2 + s * polynomial(s * s, _ATANH_SERIES)
    return value + (x - x)


@inline
def minus_log(x: np.float32, bits: int) -> np.float32:
    """−ln(x / 2^bits) for a finite x above 0, in single precision."""
    raw = reinterpret(x, np.int32)
    exponent = np.int32(np.int32(raw - _SHORT_ROOT_HALF_BITS) >> 23)
    mantissa = reinterpret(np.int32(raw - (exponent << 23)), np.float32)
    s = (np.float32(1) - mantissa) / (np.float32(1) + mantissa)
    whole = np.float32(np.int32(bits - exponent)) * np.float32(_LN2)
    value: np.float32 = whole + s * polynomial(s * s, _SHORT_ATANH_SERIES)
    return value


@inline
def positive_part(x: float) -> float:
    """max(x, 0), except that a NaN stays one."""
    return 0.0 if x < 0.0 else x


def _scaled_tail(u: float) -> float:
    """Φ(−z) e^(z²/2) (z + 4), which is smooth in u = (z − 3) / (z + 4) × 40/33 for z up to 36."""
    z = (3 + 4 * u * 33 / 40) / (1 - u * 33 / 40)
    return math.erfc(z / math.sqrt(2)) / 2 * math.exp(z * z / 2) * (z + 4)


_TAIL_SERIES = interpolating_series(_scaled_tail, 18)


@inline
def normal_cdf(z: float) -> float:
    """Φ(z), to a relative 1e-11 in the lower tail; exactly 0 or 1 beyond 36 σ."""
    distance = 36.0 if abs(z) > 36.0 else abs(z)
    inverse = 1.0 / (distance + 4.0)
    scaled = polynomial((distance - 3.0) * inverse * (40 / 33), _TAIL_SERIES) * inverse
    tail: float = 0.0 if abs(z) > 36.0 else scaled * exp(-0.5 * distance * distance)
    return 1.0 - tail if z > 0.0 else tail
