"""Kernels: small compiled loops, and a way to repeat a list of them without the interpreter.

Calling kernels one by one from Python takes the GIL between each two, and two threads then run
only 1.3 times as fast as one. So a call is bound to its arrays once, and `repeat` runs a whole
list of such calls in compiled code. Kernels still compile one at a time, and compose freely.
"""

import array
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.frames import ENTRY, Layout, enter, pack, unpacker
from mlmc_dist.core.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")

# NumPy's error model drops the checks for division by zero that would keep a loop scalar. No flag
# assumes that numbers are finite, so a NaN reaches the moments and is reported.
_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_REORDERING = {"contract", "reassoc", "nsz"}
_TESTED_NUMBA = "0.68"


@dataclass(frozen=True, slots=True)
class Call:
    """A kernel bound to its arguments. It keeps alive all that the frame points to."""

    address: int
    frame: array.array  # type: ignore[type-arg]
    owners: tuple[Any, ...]

    def __call__(self) -> None:
        repeat([self], 1)


class Kernel(Generic[Arguments]):
    """A serial loop over contiguous arrays and plain numbers that writes its results to arrays."""

    def __init__(
        self, function: Callable[Arguments, None], *, reorder: bool = False, cache: bool = True
    ) -> None:
        self._function = function
        self._flags = _REORDERING if reorder else {"contract"}
        self._cache = cache
        self._entries: dict[Layout, tuple[int, Any]] = {}
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        self.bind(*arguments, **keywords)()

    def bind(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Call:
        if keywords:
            raise TypeError("a kernel takes its arguments by position")
        layout, words = pack(arguments)
        if layout not in self._entries:
            with _compiling():
                if layout not in self._entries:
                    self._entries[layout] = self._compile(layout)
        return Call(self._entries[layout][0], array.array("q", words), (self, arguments))

    def _compile(self, layout: Layout) -> tuple[int, Any]:
        # Unless it is inlined, a body exists twice, optimised once and twice over. This process
        # would call one and a later process the cached other, and they round differently.
        body = numba.njit(self._function, fastmath=self._flags, forceinline=True, **_OPTIONS)
        unpack = unpacker(layout)

        def entry(frame: int) -> None:
            body(*unpack(frame))

        # Symbols are named after the function, and cached ones from several processes must differ.
        variant = "_".join(f"{np.dtype(dtype).name}x{ndim}" for dtype, ndim in layout)
        entry.__qualname__ = f"{self._function.__module__}.{self._function.__name__}.{variant}"
        dispatcher = numba.njit(entry, **_OPTIONS)
        if self._cache:
            dispatcher._cache = KernelCache(self._function, variant)
        with _checking_overlap_by_row():
            dispatcher.compile(ENTRY)
        (compiled,) = dispatcher.overloads.values()
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name), dispatcher


def check_compiler() -> None:
    """Raise a JobError if Numba is switched off: kernels are called by their addresses."""
    if numba.config.DISABLE_JIT:
        raise JobError(
            "NUMBA_DISABLE_JIT is set, but mlmc_dist's kernels run only when compiled. Unset it. "
            "To debug a Numba function of your own, give its py_func."
        )


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Numba has no public lock, nor a public way to a compiled function's address."""
    check_compiler()
    try:
        with numba.core.compiler_lock.global_compiler_lock:
            yield
    except (AttributeError, ImportError) as error:
        raise JobError(
            f"Numba {numba.__version__} lacks a part that mlmc_dist compiles with ({error}). "
            f"Install numba=={_TESTED_NUMBA}.*, or a newer mlmc_dist."
        ) from error


@contextlib.contextmanager
def _checking_overlap_by_row() -> Iterator[None]:
    """From version 18, LLVM tests whether arrays overlap once for a whole nest of loops.

    A loop that reads one row of a path and writes the next then always takes its scalar branch.
    """
    hoists = llvmlite.binding.llvm_version_info >= (18,)
    if hoists:
        llvmlite.binding.set_option("", "-hoist-runtime-checks=false")
    try:
        yield
    finally:
        if hoists:
            llvmlite.binding.set_option("", "-hoist-runtime-checks=true")


def kernel(function: Callable[Arguments, None]) -> Kernel[Arguments]:
    return Kernel(function)


def summing(function: Callable[Arguments, None]) -> Kernel[Arguments]:
    """A kernel whose sums are vectorised, in an order that the CPU type fixes."""
    return Kernel(function, reorder=True)


def inline(function: Function) -> Function:
    """A helper for kernels, which becomes part of the loop that calls it."""
    return cast(Function, numba.njit(function, fastmath={"contract"}, forceinline=True, **_OPTIONS))


def inline_summing(function: Function) -> Function:
    """Likewise for a `summing` kernel."""
    return cast(Function, numba.njit(function, fastmath=_REORDERING, forceinline=True, **_OPTIONS))


def call_table(calls: Sequence[Call]) -> NDArray[np.intp]:
    """For each call, the addresses that `enter` takes."""
    rows = [(call.address, call.frame.buffer_info()[0]) for call in calls]
    return np.array(rows, np.intp).reshape(-1, 2)


def repeat(calls: Sequence[Call], times: int) -> None:
    """Make the calls in order, `times` over, without the GIL."""
    _repeat(call_table(calls), times)


@numba.njit(nogil=True, no_cfunc_wrapper=True)  # type: ignore[untyped-decorator]
def _repeat(table: NDArray[np.intp], times: int) -> None:
    for _ in range(times):
        for k in range(table.shape[0]):
            enter(table[k, 0], table[k, 1])


if not numba.config.DISABLE_JIT:
    _repeat._cache = KernelCache(_repeat.py_func, "")
