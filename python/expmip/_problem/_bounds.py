"""Reads and checks the arguments that describe the variables."""

from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from expcore._domain._polytope import whole_ends
from expmip._base._limits import MOST_VARIABLES
from expmip._base._types import Box, Flags, Floats, UserBounds

_NOT_PAIRS = (str, bytes, dict, set)


class OutsideSpace(ValueError):
    """A value of the right kind that the variable does not take."""


def variable_name(index: int, names: Sequence[str] = ()) -> str:
    return f"variable {names[index]}" if len(names) else f"variable x[{index}]"


def real_array(values: ArrayLike) -> Floats:
    """A new array of floats. NumPy alone would drop imaginary parts."""
    if np.asarray(values).dtype.kind == "c":
        raise TypeError("complex numbers are not allowed")
    return np.array(values, dtype=float)


def read_bounds(bounds: UserBounds, length_hint: int = 1) -> Box:
    """The lower and upper bounds as new arrays, not yet compared. None means no bound."""
    if isinstance(bounds, Bounds):
        ends = np.asarray(bounds.lb), np.asarray(bounds.ub)
        sides = real_array(ends if ends[0].shape == ends[1].shape else np.broadcast_arrays(*ends))
        if sides.shape[1:] == (1,):
            sides = sides.repeat(length_hint, axis=1)
    else:
        sides = _read_pairs(bounds).T.copy()
    if sides.ndim != 2 or not 0 < sides.shape[1] <= MOST_VARIABLES:
        fault = f"bounds must describe 1 to {MOST_VARIABLES} variables, not shape {sides.shape[1:]}"
        if not sides.size:
            fault += ": DIRECT requires at least one dimension, got 0"  # as SciPy's `direct` says
        raise ValueError(fault)
    return sides[0], sides[1]


def _read_pairs(bounds: UserBounds) -> Floats:
    if type(bounds) is np.ndarray and bounds.dtype == float and bounds.shape[1:] == (2,):
        return bounds
    if hasattr(bounds, "__array__"):
        bounds = np.asarray(bounds).tolist()
    if isinstance(bounds, _NOT_PAIRS) or not np.iterable(bounds):
        raise ValueError("bounds must be a sequence or instance of Bounds class")
    pairs = []
    for index, pair in enumerate(bounds):
        try:
            low, high = pair
            pairs.append((_read_side(low, -np.inf), _read_side(high, np.inf)))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"the bounds of {variable_name(index)} must be a (min, max) pair of real "
                f"numbers, not {pair!r:.80}"
            ) from None
    return np.array(pairs, dtype=float).reshape(-1, 2)


def _read_side(side: SupportsFloat | None, absent: float) -> float:
    if isinstance(side, np.ndarray):
        side = side.reshape(())[()]
    if isinstance(side, np.complexfloating):  # which float() would cut short
        raise TypeError
    return absent if side is None else float(side)


def refuse_bounds(
    wrong: Flags, reason: str, lower: Floats, upper: Floats, names: Sequence[str] = ()
) -> None:
    """Raise a ValueError that names the first variable marked `wrong`, if there is one."""
    if np.count_nonzero(wrong):
        _refuse(int(wrong.argmax()), reason, lower, upper, names)


def _refuse(index: int, reason: str, lower: Floats, upper: Floats, names: Sequence[str]) -> None:
    raise ValueError(
        f"{reason}: {variable_name(index, names)} has bounds ({lower[index]}, {upper[index]})"
    )


def check_order(lower: Floats, upper: Floats, names: Sequence[str] = ()) -> None:
    refuse_bounds(~(lower <= upper), "Bounds are not consistent min < max", lower, upper, names)


def check_length(argument: str, values: np.ndarray, n: int) -> None:
    if values.ndim != 1:
        raise ValueError(f"{argument} must have shape ({n},), not {values.shape}")
    if values.size != n:
        lacking = "bounds" if values.size > n else f"entry in {argument}"
        raise ValueError(
            f"{argument} has length {values.size} but bounds has length {n}: "
            f"{variable_name(min(values.size, n))} has no {lacking}"
        )


def read_integrality(integrality: ArrayLike | None, n: int) -> Flags:
    if integrality is None:
        return np.zeros(n, dtype=bool)
    marks = np.asarray(integrality)
    marks = np.full(n, marks) if marks.shape in ((), (1,)) else marks
    check_length("integrality", marks, n)
    if marks.dtype == bool:
        return marks.copy()
    for index, mark in enumerate(marks.tolist()):
        if mark not in (0, 1):
            raise ValueError(
                f"integrality must be True or False for each variable, but is {mark!r} for "
                f"{variable_name(index)}"
            )
    return marks.astype(bool)


def whole_bounds(lower: Floats, upper: Floats, integer: Flags, names: Sequence[str] = ()) -> Box:
    """The bounds with those of integer variables moved inward to integers."""
    first, last, crossed, inexact = whole_ends(lower, upper, integer)
    if crossed >= 0:
        _refuse(crossed, "no integer lies within the bounds", lower, upper, names)
    if inexact >= 0:
        _refuse(inexact, "an integer variable must stay below 2**53 in size", lower, upper, names)
    return first, last


def read_point(point: ArrayLike, n: int, source: str) -> Floats:
    try:
        x = real_array(point).reshape(np.shape(point) or 1)
    except (TypeError, ValueError):
        raise ValueError(f"{source} must hold real numbers, not {point!r:.80}") from None
    check_length(source, x, n)
    return x + 0.0


def check_inside(x: Floats, lower: Floats, upper: Floats, source: str) -> None:
    outside = ~((lower <= x) & (x <= upper) & np.isfinite(x))
    if outside[j := int(outside.argmax())]:
        raise OutsideSpace(
            f"{source} holds {x[j]}, which lies outside the bounds: {variable_name(j)} has bounds "
            f"({lower[j]}, {upper[j]})"
        )
