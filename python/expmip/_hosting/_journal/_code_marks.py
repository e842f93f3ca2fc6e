"""Checksums that change when a function's own code does, but not with its name, comments or place.

Journals store them, so none may ever change.
"""

import dis
import numbers
import re
import types
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from expmip._problem._functions import innermost, uncompiled


def top_level_mark(fun: object) -> int:
    """All that some journals hold."""
    code = getattr(_in_python(fun), "__code__", None)
    if not isinstance(code, types.CodeType):
        return 0
    constants = [value for value in code.co_consts if isinstance(value, numbers.Number)]
    return zlib.crc32(code.co_code + repr((constants, code.co_names)).encode())


def deep_mark(fun: object) -> int:
    """The best that some others hold. A docstring can move it, as it renumbers the constants."""
    return _mark(fun, lambda body: _literal(body.__code__, body.__doc__))


def instruction_mark(fun: object) -> int:
    return _mark(fun, lambda body: _instructions(body.__code__))


# By their keys in a journal's notes, the best first. All are written, for the earlier releases.
MARKS = {"instructions": instruction_mark, "deep code": deep_mark, "code": top_level_mark}


def _mark(fun: object, describe: Callable[[Any], object]) -> int:
    """It covers nested code, every literal, and the numbers that defaults and `partial` bind."""
    fun, bound = _in_python(fun), []
    while isinstance(fun, partial):
        bound += [*fun.args, *fun.keywords.values()]
        fun = _in_python(fun.func)
    if not hasattr(fun, "__code__") and not type(fun).__module__.startswith(("expmip", "expcore")):
        fun = type(fun).__call__
    if not isinstance(getattr(fun, "__code__", None), types.CodeType):
        return 0
    bound += getattr(fun, "__defaults__", None) or ()
    bound += (getattr(fun, "__kwdefaults__", None) or {}).values()
    values = [float(a) for a in bound if isinstance(a, int | float) and abs(a) < 2**1023]
    return zlib.crc32(ascii((describe(fun), values)).encode())


def _in_python(fun: Any) -> Any:
    return uncompiled(innermost(fun))


def _literal(value: object, docstring: str | None = None) -> object:
    if isinstance(value, types.CodeType):
        constants = [_literal(each) for each in value.co_consts if each is not docstring]
        return value.co_code, [each for each in constants if each is not None], value.co_names
    # A set's order differs from one process to the next.
    return sorted(map(ascii, value)) if isinstance(value, frozenset) else value


def _instructions(code: types.CodeType) -> list[tuple[str, object]]:
    """The bytecode, without what the docstring or the breaks between lines decide."""
    steps: list[tuple[str, Any]] = []
    places, jumps = {}, []
    for step in dis.get_instructions(code):
        places[step.offset] = len(steps)
        # From Python 3.13, two moves of local variables on one line make one instruction.
        moves = re.findall("(?:LOAD|STORE)_FAST", step.opname)
        if len(moves) == 2:
            steps += zip(moves, divmod(step.arg or 0, 16), strict=True)
        elif step.opcode in dis.hasconst:
            value = code.co_consts[step.arg or 0]
            is_code = isinstance(value, types.CodeType)
            steps.append((step.opname, _instructions(value) if is_code else _literal(value)))
        elif step.opcode in dis.hasjrel:
            jumps.append(len(steps))
            steps.append((step.opname, step.argval))
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            steps.append((step.opname.removesuffix("_BORROW"), step.arg))
    for jump in jumps:
        name, offset = steps[jump]
        steps[jump] = name, places[offset]
    return [*steps, ("names", code.co_names)]
