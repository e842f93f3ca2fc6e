"""Overrides Python functions of a library for a while, under whatever names they were imported.

NumPy and SciPy make a plain array of most arguments first, which leaves a subclass no say.
"""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from types import FunctionType
from typing import Any


def _forward(*args: Any, _override: Callable[..., Any], **keywords: Any) -> Any:
    """This code runs among the library's globals, so it can use none of its own."""
    return _override(*args, **keywords)


def _copy(function: FunctionType) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class Overrides:
    """While it is entered, f(*args) gives rules[f](the original f, *args), on every thread.

    So a rule must hand on to the original whatever is not meant for it.
    """

    def __init__(self, rules: Mapping[Any, Callable[..., Any]]) -> None:
        # Any other kind of function cannot take new code, and is left to refuse symbols.
        self._rules = {f: rules[f] for f in rules if type(f) is FunctionType and not f.__closure__}
        self._originals = {function: _copy(function) for function in self._rules}
        self._lock, self._entered = threading.RLock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._entered += 1
            for function, original in self._originals.items():
                # In this order, a call on another thread finds its defaults with either code.
                override = partial(self._rules[function], original)
                function.__kwdefaults__ = (original.__kwdefaults__ or {}) | {"_override": override}
                function.__code__ = _forward.__code__

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entered -= 1
            if not self._entered:
                for function, original in self._originals.items():
                    function.__code__ = original.__code__
                    function.__kwdefaults__ = original.__kwdefaults__
