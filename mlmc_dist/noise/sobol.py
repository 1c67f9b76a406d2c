"""Sobol points with Owen's nested scrambling, one randomisation to a vector lane.

Linear scrambling is cheaper, but its errors have tails so heavy that a few randomisations
understate them. Nested scrambling gives errors that are close to normal.
"""

import functools
import importlib.util
import math
from pathlib import Path
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import interpolating_series, minus_log, polynomial, reverse_bits
from mlmc_dist.core.terms import REPLICATES, Batch
from mlmc_dist.noise.generator import exponential
from mlmc_dist.noise.streams import seed_sequence

Bits = NDArray[np.uint32]

DIMENSIONS = 512
"""The coordinates of a point. A path that needs more numbers takes pseudo-random ones."""

_U32 = np.uint32
_BITS = 32
_F32 = np.float32
_OFFSET, _SLOPE, _CENTRE = 11.0, 33.0, 2.0


@functools.cache
def directions() -> Bits:
    """Joe and Kuo's direction numbers, by dimension and bit, with the leading digit lowest.

    They are read from SciPy's own file, since importing scipy.stats would take a second.
    """
    scipy = importlib.util.find_spec("scipy")
    folder = Path(scipy.origin).parent if scipy and scipy.origin else Path()
    with np.load(folder / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][:DIMENSIONS], table["vinit"][:DIMENSIONS]
    degrees = np.array([int(one).bit_length() - 1 for one in polynomials])
    rows, m = np.arange(DIMENSIONS), np.zeros((DIMENSIONS, _BITS), np.int64)
    m[:, : initial.shape[1]] = initial
    for bit in range(_BITS):
        following = m[rows, bit - degrees]
        for k in range(1, min(bit, degrees.max()) + 1):
            taps = (k <= degrees) & (polynomials >> (degrees - k).clip(min=0) & 1 == 1)
            following = following ^ np.where(taps, m[:, bit - k] << k, 0)
        m[:, bit] = np.where(degrees == 0, 1, np.where(bit < degrees, m[:, bit], following))
    digits = (m << (_BITS - 1 - np.arange(_BITS)))[..., None] >> np.arange(_BITS)[::-1] & 1
    numbers: Bits = (digits << np.arange(_BITS)).sum(axis=-1).astype(_U32)
    return numbers


@functools.lru_cache(maxsize=256)
def scrambling_keys(dimensions: Batch) -> Bits:
    """Three words for each dimension and randomisation. The batch counts dimensions here."""
    seed = seed_sequence(dimensions._replace(stream=f"{dimensions.stream} scrambling"))
    shape = dimensions.samples, 3, REPLICATES
    return np.random.default_rng(seed).integers(2**32, size=shape, dtype=_U32)


@inline
def _scramble(digits: _U32, shift: _U32, factor: _U32, second_shift: _U32) -> _U32:
    """Each step lets a digit affect only later ones, as Owen's permutations do (Laine and Karras
    2011). The even multipliers are Vegdahl's."""
    x = _U32(digits ^ _U32(digits * _U32(0x3D20ADEA)))
    x = _U32(_U32(x + shift) * _U32(factor | _U32(1)))
    x = _U32(_U32(x ^ _U32(x * _U32(0x05526C56))) + second_shift)
    scrambled: _U32 = reverse_bits(_U32(x ^ _U32(x * _U32(0x53A22864))))
    return scrambled


@kernel
def fill_points(numbers: Bits, keys: Bits, position: NDArray[np.int64], out: Bits) -> None:
    """The next points in Gray-code order, as 32-bit fractions by dimension and sample."""
    first, points = position[0], out.shape[1] // REPLICATES
    for d in range(len(out)):
        shifts, factors, second_shifts = keys[d, 0], keys[d, 1], keys[d, 2]
        digits, code = _U32(0), 0
        for point in range(points):
            changed, bit = code ^ (first + point) ^ (first + point) >> 1, 0
            code ^= changed
            while changed:
                digits = _U32(digits ^ numbers[d, bit % _BITS]) if changed & 1 else digits
                changed, bit = changed >> 1, bit + 1
            lanes = out[d, point * REPLICATES : (point + 1) * REPLICATES]
            for i in range(lanes.size):
                lanes[i] = _scramble(digits, shifts[i], factors[i], second_shifts[i])
    position[0] += points


def _quantile_ratio(t: float) -> float:
    """Φ⁻¹(u) / (2u − 1), which is very smooth in t = _SLOPE / (_OFFSET + w) − _CENTRE.

    w is −ln(4 u (1 − u)), and t runs from 1 at the median to −1 at the most extreme u.
    """
    w = _SLOPE / (t + _CENTRE) - _OFFSET
    x = math.sqrt(-math.expm1(-w))
    return -NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * x)) / x


_QUANTILE_SERIES = interpolating_series(_quantile_ratio, 16)


@kernel
def to_normals(bits: Bits, out: Singles) -> None:
    """Points can resolve a bias of 1e-8, so whatever would round every sample alike is double."""
    for i in range(out.size):
        tail = _F32(np.int32(min(bits[i], _U32(~bits[i])))) + _F32(0.5)
        w = minus_log(tail * (_F32(1) - tail * _F32(2.0**-32)), 30)
        out[i] = _F32(_SLOPE) / (_F32(_OFFSET) + w) - _F32(_CENTRE)
    for i in range(out.size):  # two short loops overlap better than one long one
        x = np.int32(bits[i] ^ _U32(2**31)) * 2.0**-31 + 2.0**-32
        out[i] = x * polynomial(np.float64(out[i]), _QUANTILE_SERIES)


@kernel
def to_exponentials(bits: Bits, out: Singles) -> None:
    for i in range(out.size):
        out[i] = exponential(bits[i])
