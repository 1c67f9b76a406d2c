"""Frames: a kernel's arguments laid out in 64-bit words, so that any kernel is called alike.

An array is its address and then its shape; a number is one word.
"""

import struct
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Layout = tuple[tuple[str, int], ...]
"""Each argument's dtype and number of dimensions."""

ENTRY = types.none(types.intp)
"""The signature of every kernel's entry point, which takes the address of a frame."""


def pack(arguments: tuple[Any, ...]) -> tuple[Layout, list[int]]:
    layout: list[tuple[str, int]] = []
    words: list[int] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not (argument.flags.c_contiguous and argument.ndim):
                raise TypeError("a kernel takes contiguous arrays of at least one dimension")
            layout.append((argument.dtype.char, argument.ndim))
            words += [argument.__array_interface__["data"][0], *argument.shape]
        elif isinstance(argument, int | np.integer | np.bool_):
            layout.append(("q", 0))
            words.append(int(argument))
        else:
            layout.append(("d", 0))
            words += struct.unpack("q", struct.pack("d", argument))
    return tuple(layout), words


def unpacker(layout: Layout) -> Any:
    """A compiled function from a frame's address to the tuple of its arguments."""
    scalars = [numba.from_dtype(np.dtype(dtype)) for dtype, _ in layout]
    kinds = [
        types.Array(scalar, ndim, "C") if ndim else scalar
        for scalar, (_, ndim) in zip(scalars, layout, strict=True)
    ]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        frame = builder.inttoptr(arguments[0], cgutils.intp_t.as_pointer())
        count = sum(1 + ndim for _, ndim in layout)
        words = (builder.load(builder.gep(frame, [cgutils.intp_t(k)])) for k in range(count))
        values = [_read(context, builder, kind, words) for kind in kinds]
        return context.make_tuple(builder, signature.return_type, values)

    return intrinsic(lambda typing, frame: (types.Tuple(kinds)(types.intp), emit))


def _read(context: Any, builder: Any, kind: Any, words: Any) -> Any:
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    item = context.get_data_type(kind.dtype)
    data = builder.inttoptr(next(words), item.as_pointer())
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [cgutils.intp_t(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _enter(typing: Any, address: Any, frame: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(ENTRY.return_type, ENTRY.args)
        entry = builder.inttoptr(arguments[0], kind.as_pointer())
        status, _ = convention.call_function(
            builder, entry, ENTRY.return_type, ENTRY.args, arguments[1:]
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.intp, types.intp), emit


enter: Any = intrinsic(_enter)
"""Call the entry point at an address with a frame, and pass on any exception."""
