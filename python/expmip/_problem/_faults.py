"""Which exceptions of the user's functions only fail a point."""

import traceback

import numpy as np

from expcore._functions._function import Excuse
from expmip._base._types import Flags, Floats

_OF_A_FRACTION = LookupError, TypeError, ValueError
_LONGEST_REASON = 500


class Faults:
    """The `excuse` of every Python function of a run. A worker process has a copy."""

    def __init__(
        self, catch: tuple[type[BaseException], ...], integer: Flags, lists: dict[int, Floats]
    ) -> None:
        """An error may be put down to a fraction in `integer`, or to a value that is not listed."""
        self._catch, self._integer, self._lists = catch, integer, lists
        self.first_reason = ""

    def __call__(self, x: Floats, error: BaseException) -> Excuse | None:
        if isinstance(error, _OF_A_FRACTION) and self._is_fractional(x):
            return Excuse.AT_FRACTION
        if isinstance(error, self._catch) and not isinstance(error, KeyboardInterrupt):
            self.note("".join(traceback.format_exception_only(error)).strip())
            return Excuse.CAUGHT
        return None

    def note(self, reason: str) -> None:
        self.first_reason = self.first_reason or reason[:_LONGEST_REASON]

    def _is_fractional(self, x: Floats) -> bool:
        return bool((x != np.rint(x))[self._integer].any()) or any(
            x[j] not in listed for j, listed in self._lists.items()
        )
