"""Watches the Python code that runs during a trace, for what symbols cannot record."""

import dis
import gc
import itertools
import re
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

_OURS = {"expmip", "expcore", "abc", "_collections_abc", "collections", "warnings", "_py_warnings"}
_LIBRARIES = {"numpy", "scipy", "pandas"}
# These replace no NaN.
_PLAIN_SCIPY = ("scipy.sparse._", "scipy._lib.", "scipy.special._logsumexp")
# With these, code can handle a failure with no `except` of its own.
_HANDLERS = {"suppress", "catch_warnings", "seterrcall"}
_ABOUT_SYMBOLS = re.compile(r"Symbol|traced number|ufunc|dtype\('O'\)|pyobject")
# NumPy asks each operand for these, and an enum or a proxy answers with an AttributeError.
_ARRAY_PROTOCOL = re.compile(r"__array\w*__")


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def is_users(frame: FrameType) -> bool:
    """Whether a question about a type, asked in this frame, is the traced function's own."""
    while frame.f_back and (_package(frame) == "abc" or frame.f_code.co_name == "isscalar"):
        frame = frame.f_back
    return _package(frame) not in _OURS and _package(frame) not in _LIBRARIES


def _catches(code: CodeType) -> bool:
    """A `with` does not count: if it catches anything, it does so in code that is seen too."""
    names = (instruction.opname for instruction in dis.get_instructions(code))
    return bool(code.co_exceptiontable) and any(
        first == "PUSH_EXC_INFO" and second != "WITH_EXCEPT_START"
        for first, second in itertools.pairwise(names)
    )


def _is_about_symbols(error: Exception) -> bool:
    if isinstance(error, AttributeError) and _ARRAY_PROTOCOL.search(str(error)):
        return False
    return bool(_ABOUT_SYMBOLS.search(str(error)))


class Watch:
    """While it is entered, it notes whether the code is seen to handle failures."""

    def __init__(self, on_nan_to_num: Callable[[Any], None]) -> None:
        self.is_opaque = False
        self.error: BaseException | None = None  # one that a number would not have caused
        self._interruption: BaseException | None = None
        self._on_nan_to_num = on_nan_to_num
        self._seen: set[CodeType] = set()
        self._is_importing = False

    def __enter__(self) -> None:
        # Finalizers and imports run in one call and not in the next, and must not steer the run.
        self._before = sys.gettrace(), gc.isenabled()
        gc.disable()
        sys.settrace(self._on_call)

    def __exit__(self, *_: object) -> None:
        sys.settrace(self._before[0])
        if self._before[1]:
            gc.enable()
        if self._interruption:
            raise self._interruption  # even if the function caught it

    def unwatched(self, check_clock: Callable[[], None]) -> None:
        """What runs then, such as a progress bar or a signal's handler, is not the function's."""
        hook = sys.gettrace()
        sys.settrace(None)
        try:
            check_clock()
        except BaseException as error:
            self._interruption = error
            raise
        finally:
            sys.settrace(hook)

    def _on_call(self, frame: FrameType, *_: Any) -> Any:
        package, code = _package(frame), frame.f_code
        if package in _OURS or self._is_importing:
            return None
        if package == "importlib":
            self._is_importing = True
            return self._on_import
        module = str(frame.f_globals.get("__name__"))
        if package == "numpy" or module.startswith(_PLAIN_SCIPY):
            if code.co_name == "nan_to_num":
                self._on_nan_to_num(frame.f_locals[code.co_varnames[0]])
            self.is_opaque |= module.startswith("numpy.ma.") or "nan" in code.co_name
            return None
        if package in _LIBRARIES:
            self.is_opaque = True
            return None
        if code not in self._seen:
            self._seen.add(code)
            is_handling = not _HANDLERS.isdisjoint(code.co_names) or _catches(code)
            self.is_opaque |= is_handling and package != "logging"  # which returns no values
        frame.f_trace_lines = False
        return self._on_event

    def _on_import(self, _: FrameType, event: str, __: Any) -> Any:
        self._is_importing = event != "return"
        return self._on_import

    def _on_event(self, _: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and issubclass(details[0], KeyboardInterrupt):
            self._interruption = details[1]
        is_error = event == "exception" and issubclass(details[0], TypeError | AttributeError)
        if is_error and _is_about_symbols(details[1]):
            self.error = details[1]
        return self._on_event
