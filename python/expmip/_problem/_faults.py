"""Which exceptions of the user's functions only fail a point."""

import threading
import traceback

import numpy as np

from expcore._functions._function import ErrorKind
from expmip._base._types import Flags, Floats

_OF_A_FRACTION = LookupError, TypeError, ValueError
_LONGEST_REASON = 500
AT_A_FRACTION = "at a fraction: "  # how the reason for such a failure begins


def _text_of(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip()


class Faults:
    """The `classify` of every Python function of a run. A worker process has a copy."""

    def __init__(
        self, catch: tuple[type[BaseException], ...], integer: Flags, lists: dict[int, Floats]
    ) -> None:
        """An error may be put down to a fraction in `integer`, or to a value that is not listed."""
        self._catch, self._integer, self._lists = catch, integer, lists
        self._reasons: dict[int, str] = {}  # the latest, by thread

    def __call__(self, x: Floats, error: BaseException) -> ErrorKind | None:
        if isinstance(error, _OF_A_FRACTION) and self._is_fractional(x):
            self.note(AT_A_FRACTION + _text_of(error))
            return ErrorKind.AT_FRACTION
        if isinstance(error, self._catch) and not isinstance(error, KeyboardInterrupt):
            self.note(_text_of(error))
            return ErrorKind.CAUGHT
        return None

    def note(self, reason: str) -> None:
        self._reasons[threading.get_ident()] = reason[:_LONGEST_REASON]

    def last_reason(self) -> str:
        """For the failure that this thread has just had."""
        return self._reasons.pop(threading.get_ident(), "")

    def _is_fractional(self, x: Floats) -> bool:
        return bool((x != np.rint(x))[self._integer].any()) or any(
            x[j] not in listed for j, listed in self._lists.items()
        )
