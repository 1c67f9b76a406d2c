"""A vectorised generator: xoshiro256++ (Blackman and Vigna 2021) in lanes, and its variates.

Variates are single precision and use 32 bits each, so that normals reach 6.76 σ.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Singles, aligned
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import minus_log, polynomial, reinterpret

Words = NDArray[np.uint64]

LANES = 64
_DRAWS = 4  # from each lane while its state is in registers
_WORDS = LANES * _DRAWS
BLOCK = 2 * _WORDS
"""Variates come in blocks of this many, and an output's size must be a multiple of it."""

PRECISION = 5e-8
"""Single precision may scale all the noise of a path by up to so much, which no mean removes."""

_U64 = np.uint64
_U32 = np.uint32
_I32 = np.int32
_F32 = np.float32

_SINE = tuple(_F32((-1) ** k / math.factorial(2 * k + 1)) for k in range(5))
_COSINE = tuple(_F32((-1) ** k / math.factorial(2 * k)) for k in range(5))


def new_state(seed: np.random.SeedSequence) -> Words:
    """Word k of lane i is at k · LANES + i. A block of scratch space follows the four words."""
    state = aligned(4 * LANES + _WORDS, _U64)
    state[: 4 * LANES] = seed.generate_state(4 * LANES, _U64)
    return state


@inline
def _next(a: _U64, b: _U64, c: _U64, d: _U64) -> tuple[_U64, _U64, _U64, _U64, _U64]:
    total = a + d
    word = ((total << _U64(23)) | (total >> _U64(41))) + a
    ca, db = c ^ a, d ^ b
    return word, a ^ db, b ^ ca, ca ^ (b << _U64(17)), (db << _U64(45)) | (db >> _U64(19))


@inline
def draw_words(state: Words) -> None:
    """Put the next four words of every lane in the state's scratch space, draw by draw."""
    for i in range(LANES):
        a, b, c, d = state[i], state[LANES + i], state[2 * LANES + i], state[3 * LANES + i]
        state[4 * LANES + i], a, b, c, d = _next(a, b, c, d)
        state[5 * LANES + i], a, b, c, d = _next(a, b, c, d)
        state[6 * LANES + i], a, b, c, d = _next(a, b, c, d)
        state[7 * LANES + i], a, b, c, d = _next(a, b, c, d)
        state[i], state[LANES + i], state[2 * LANES + i], state[3 * LANES + i] = a, b, c, d


@inline
def exponential(bits: _U32) -> _F32:
    """−ln u for u = (bits + ½) / 2³²."""
    return minus_log(_F32(bits) + _F32(0.5), 32)


@inline
def normal_pair(radial: _F32, angular: _U32) -> tuple[_F32, _F32]:
    """Box-Muller, from a standard exponential and random bits.

    The angle lies within ±45° of an axis, which the two lowest bits choose.
    """
    radius = np.sqrt(_F32(2) * radial)
    angle = _F32(_I32(angular | _U32(3))) * _F32(math.pi / 2**33)
    along = radius * polynomial(angle * angle, _COSINE)
    across = radius * angle * polynomial(angle * angle, _SINE)
    # Shifts keep to 32-bit lanes, where a mask would be widened to 64.
    along = reinterpret(_U32(reinterpret(along, _U32) ^ _U32(angular << 31)), _F32)
    return (across, along) if _I32(angular << 30) < 0 else (along, across)


@kernel
def fill_normals(state: Words, out: Singles) -> None:
    bits = state[4 * LANES :].view(_U32)
    for start in range(0, out.size, BLOCK):
        draw_words(state)
        block = out[start : start + BLOCK]
        for i in range(_WORDS):  # apart, since two short chains of operations overlap better
            block[i] = exponential(bits[i])
        for i in range(_WORDS):
            block[i], block[_WORDS + i] = normal_pair(block[i], bits[_WORDS + i])


@kernel
def fill_exponentials(state: Words, out: Singles) -> None:
    bits = state[4 * LANES :].view(_U32)
    for start in range(0, out.size, BLOCK):
        draw_words(state)
        block = out[start : start + BLOCK]
        for i in range(BLOCK):
            block[i] = exponential(bits[i])
