"""Warnings that point at the user's own line."""

import sys
import threading
import warnings
from collections import deque

Held = deque[tuple[str, type[Warning]]]
_this_thread = threading.local()


def hold_warnings(held: Held) -> None:
    """For a thread of ours, which has no such line. The user's thread is to issue them."""
    _this_thread.held = held


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (held := getattr(_this_thread, "held", None)) is not None:
        held.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("expmip.", "scipy.optimize.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
