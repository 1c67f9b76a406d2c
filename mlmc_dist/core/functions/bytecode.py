"""What a function's compiled code does: its instructions, and the names that it uses or writes."""

import dis
import functools
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

_NOTES = ("__doc__", "__firstlineno__")  # what the body of a class records about its own text
_CHANGING_METHODS = frozenset(
    ("add", "append", "appendleft", "clear", "extend", "insert", "pop", "setdefault", "update")
)
_KEPT = 4096


class Write(NamedTuple):
    """`a.b[i] = …` has the root a, and changes b. `a["k"] = …` changes k alone."""

    root: str
    is_global: bool
    changed: str
    in_place: bool = False


@functools.lru_cache(_KEPT)
def mentioned(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that the code, or any function inside it, may look up."""
    return frozenset(code.co_names).union(*map(mentioned, _inner(code)))


@functools.lru_cache(_KEPT)
def instructions(code: types.CodeType) -> tuple[tuple[str, Any], ...]:
    """With constants and names in place of their indices, which a docstring would shift."""
    found: list[tuple[str, Any]] = []
    for one in _steps(code):
        if one.opname == "STORE_NAME" and one.argval in _NOTES:
            found.pop()
        elif one.opcode in dis.hasconst:
            found.append((one.opname, code.co_consts[one.arg or 0]))
        else:
            found.append((one.opname, one.argrepr if one.opcode in dis.hasname else one.arg))
    return tuple(found)


@functools.lru_cache(_KEPT)
def writes(code: types.CodeType) -> frozenset[Write]:
    """What the code assigns to or changes in place, where it says so by name."""
    return frozenset(_writes(_steps(code))).union(*map(writes, _inner(code)))


@functools.lru_cache(_KEPT)
def lookups(code: types.CodeType) -> frozenset[tuple[str, bool]]:
    """Its globals and attributes, each with whether that use only adds to a global, as in
    `a.append(…)` or `a[k] += …`."""
    steps, found = _steps(code), set[tuple[str, bool]]()
    adding = {_start(one) for one in steps if _adds(one)}
    for one in steps:
        if one.opname in ("LOAD_GLOBAL", "LOAD_ATTR"):
            found.add((one.argval, one.opname == "LOAD_GLOBAL" and _start(one) in adding))
    return frozenset(found).union(*map(lookups, _inner(code)))


def _adds(one: dis.Instruction) -> bool:
    if one.opname in ("LOAD_METHOD", "LOAD_ATTR"):
        return one.argval in ("add", "append", "extend")
    return one.opname == "BINARY_OP" and one.argrepr == "+="


def _start(one: dis.Instruction) -> tuple[int | None, int | None]:
    """The instructions that evaluate a, a.b and a.b[i] all start at one place in the source."""
    return (one.positions.lineno, one.positions.col_offset) if one.positions else (None, None)


def _writes(steps: Sequence[dis.Instruction]) -> Iterator[Write]:
    starting: dict[tuple[int | None, int | None], list[int]] = {}
    for k, one in enumerate(steps):
        if one.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            yield Write(one.argval, one.opname == "STORE_GLOBAL", one.argval)
        chain = starting.setdefault(_start(one), [])
        if _is_lookup(one):
            chain.append(k)
        calls = one.opname in ("LOAD_METHOD", "LOAD_ATTR") and one.argval in _CHANGING_METHODS
        if len(chain) <= calls or not (calls or one.opname in ("STORE_ATTR", "STORE_SUBSCR")):
            continue
        root, last = steps[chain[0]], chain[-1 - calls]
        changed = one.argval if one.opname == "STORE_ATTR" else _name(steps[last])
        in_place = one.opname != "STORE_ATTR"
        if one.opname == "STORE_SUBSCR" and _is_one_key(steps[last + 1 : k + 1]):
            changed, in_place = steps[last + 1].argval, False
        yield Write(_name(root), root.opname == "LOAD_GLOBAL", changed, in_place)


def _is_lookup(one: dis.Instruction) -> bool:
    return one.opname.startswith(
        ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_ATTR", "LOAD_METHOD")
    )


def _is_one_key(steps: Sequence[dis.Instruction]) -> bool:
    """Whether a subscript is one piece of text, as in `a["k"] = …` or `a["k"] += …`."""
    is_text = steps[0].opname == "LOAD_CONST" and isinstance(steps[0].argval, str)
    return is_text and steps[1].opname in ("STORE_SUBSCR", "COPY")


def _name(one: dis.Instruction) -> str:
    """From Python 3.13, one instruction may load two variables."""
    return str(one.argval[-1] if isinstance(one.argval, tuple) else one.argval)


def _steps(code: types.CodeType) -> list[dis.Instruction]:
    return [one for one in dis.get_instructions(code) if one.opname not in ("NOP", "EXTENDED_ARG")]


def _inner(code: types.CodeType) -> list[types.CodeType]:
    return [one for one in code.co_consts if isinstance(one, types.CodeType)]
