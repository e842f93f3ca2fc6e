"""Lets every long pass over a formula heed the clock of the run that it works for."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_CHECK: ContextVar[Callable[[], None]] = ContextVar("check_clock", default=lambda: None)


def heeding(check: Callable[[], None]) -> contextlib.ExitStack:
    """Within this block, and on this thread, `check` may end a pass by raising an exception."""
    block = contextlib.ExitStack()
    block.callback(_CHECK.reset, _CHECK.set(check))
    return block


def check_clock() -> None:
    _CHECK.get()()


def paced(items: Iterable[T]) -> Iterator[T]:
    """The same items, with a look at the clock before each."""
    check = _CHECK.get()
    for item in items:
        check()
        yield item
