"""Checksums that change when a function's own code does, but not with its name, comments or place.

Journals store them, so neither may ever change.
"""

import numbers
import types
import zlib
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
    """It covers nested code, every literal, and the numbers that defaults and `partial` bind."""
    fun, bound = _in_python(fun), []
    while isinstance(fun, partial):
        bound += [*fun.args, *fun.keywords.values()]
        fun = _in_python(fun.func)
    if not hasattr(fun, "__code__") and not type(fun).__module__.startswith(("expmip", "expcore")):
        fun = type(fun).__call__
    if not isinstance(code := getattr(fun, "__code__", None), types.CodeType):
        return 0
    bound += getattr(fun, "__defaults__", None) or ()
    bound += (getattr(fun, "__kwdefaults__", None) or {}).values()
    values = [float(a) for a in bound if isinstance(a, int | float) and abs(a) < 2**1023]
    return zlib.crc32(ascii((_literal(code, fun.__doc__), values)).encode())


def _in_python(fun: Any) -> Any:
    return uncompiled(innermost(fun))


def _literal(value: object, docstring: str | None = None) -> object:
    if isinstance(value, types.CodeType):
        constants = [_literal(each) for each in value.co_consts if each is not docstring]
        return value.co_code, [each for each in constants if each is not None], value.co_names
    # A set's order differs from one process to the next.
    return sorted(map(ascii, value)) if isinstance(value, frozenset) else value
