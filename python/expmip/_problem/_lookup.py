"""Finds a value as a user typed it among a variable's own: 220 is 220.00000000000003."""

import contextlib
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from expmip._base._types import Floats

# Relative. Fifteen printed digits lose less, and a search keeps a value that lies between two
# listed ones farther from both.
_LAST_PLACES = 0.75 * 2.0**-47
# What np.arange and np.cumsum may accumulate, as shares of the largest number and of the spacing.
_DRIFT, _DRIFT_OF_SPACING = 1e-11, 1e-6
_TYPED_DIGITS = 12
_SINGLE = 2.0**-21  # relative: a few last places of single precision


def position_in(listed: Floats, value: float, is_bound: bool = False) -> int | None:
    """Among rising finite numbers, the index of the one that `value` stands for, if any."""
    above, value = int(listed.searchsorted(value)), float(value)
    beside = [k for k in (above - 1, above) if 0 <= k < listed.size]
    if not (beside and math.isfinite(value)):
        return None
    index = min(beside, key=lambda k: abs(listed[k] / 2 - value / 2))
    number = float(listed[index])
    error = abs(number - value)
    if error <= _LAST_PLACES * abs(number):
        return index
    with np.errstate(over="ignore"):
        spacing = np.diff(listed[max(index - 1, 0) : index + 2]).min(initial=np.inf)
    # A search's own point may come as close as what follows, but it has no short decimal form.
    is_typed = is_bound or _has_digits(value, _TYPED_DIGITS)
    drift = min(_DRIFT * max(-listed[0], listed[-1]), _DRIFT_OF_SPACING * spacing)
    if is_typed and error <= drift:
        return index
    is_single = _is_rounded_single(value) or (is_typed and _is_rounded_single(number))
    return index if is_single and error <= min(_SINGLE * abs(number), 1e-3 * spacing) else None


def _has_digits(number: float, digits: int) -> bool:
    return float(f"{number:.{digits}g}") == number


def _is_rounded_single(number: float) -> bool:
    """Whether it is what single precision has made of some other number."""
    return abs(number) < 1e38 and float(np.float32(number)) == number and not _has_digits(number, 9)


def onto_list(listed: Floats, value: float, is_bound: bool = False) -> float:
    """The listed number that `value` stands for, or else `value`."""
    index = position_in(listed, value, is_bound)
    return value if index is None else float(listed[index])


def onto_range(low: float, high: float, value: float) -> float:
    """The bound that a value just outside stands for, or else `value`."""
    if low <= value <= high:
        return value
    return onto_list(np.unique([end for end in (low, high) if np.isfinite(end)]), value)


class ObjectIndex:
    """Finds an object in a list, as a rule in constant time."""

    def __init__(self, objects: Sequence[Any]) -> None:
        self._objects = objects
        self._by_identity: dict[int, int] = {}
        self._by_type: dict[tuple[type, Hashable], int] = {}
        self._by_value: dict[Hashable, int] = {}
        self._unhashable: list[int] = []
        by_number: dict[float, int] = {}
        for index, each in enumerate(objects):
            self._by_identity.setdefault(id(each), index)
            try:
                key = _hashable(each)
                self._by_type.setdefault((type(each), key), index)
                self._by_value.setdefault(key, index)
            except (TypeError, ValueError, RecursionError):
                self._unhashable.append(index)
            if (number := _finite_number(each)) is not None:
                by_number.setdefault(number, index)
        self._numbers = np.array(sorted(by_number), float)
        self._number_indices = [by_number[number] for number in self._numbers.tolist()]

    def __reduce__(self) -> tuple:
        return ObjectIndex, (self._objects,)  # a copy has other identities

    def find(self, value: Any) -> int | None:
        """The same object comes first, and then an equal one of its type: True equals 1."""
        index, rest = self._by_identity.get(id(value)), self._unhashable
        if index is not None:
            return index
        try:
            key = _hashable(value)
            index = self._by_type.get((type(value), key), self._by_value.get(key))
        except (TypeError, ValueError, RecursionError):
            rest = list(range(len(self._objects)))
        if index is not None:
            return index
        equal = [k for k in rest if _are_equal(self._objects[k], value)]
        if equal:
            return next((k for k in equal if type(self._objects[k]) is type(value)), equal[0])
        number = _finite_number(value)
        place = None if number is None else position_in(self._numbers, number)
        return None if place is None else self._number_indices[place]


def _finite_number(value: Any) -> float | None:
    with contextlib.suppress(OverflowError):
        if isinstance(value, numbers.Real) and math.isfinite(value):
            return float(value)
    return None


def _hashable(value: Any) -> Hashable:
    """Equal for equal values. A list stands for its tuple too, as JSON turns one into the other."""
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, dict):
        return dict, frozenset((key, _hashable(entry)) for key, entry in value.items())
    return frozenset(value) if isinstance(value, set) else value


def _are_equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except (TypeError, ValueError):  # arrays
        return np.array_equal(first, second)
