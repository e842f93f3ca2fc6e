"""Tells from an output's values how it was rounded, so that its bound can be rounded alike."""

import numpy as np

from expmip._base._types import Floats

_FEWEST_VALUES = 8  # distinct ones, for their digits not to be chance
_DIGITS = range(4, 11)  # fewer are a function's own steps, and more are no rounding to speak of
_GLANCE = 8  # values, which as a rule show at once that an output is exact
_COARSEST = 1e-3  # of the bound


def nearest_shown(values: Floats, bound: float, may_be_whole: bool) -> float:
    """The bound as an output with these values would show it.

    Whole numbers are exact as a rule, and count as rounded only if they `may_be_whole`.
    """
    if not all(map(_may_be_rounded, values[-_GLANCE:].tolist())):
        return bound
    values = np.unique(values[(np.abs(values) > 1e-30) & (np.abs(values) < 1e30)])
    if values.size < _FEWEST_VALUES or not 1e-30 < abs(bound) < 1e30:
        return bound
    if not may_be_whole and (values == np.rint(values)).all():
        return bound
    places = 10 ** np.floor(np.log10(np.abs(np.append(values, bound))) + 1)
    for digits in _DIGITS:
        steps = places / 10**digits
        if _are_multiples(values, steps[:-1]):
            step = steps[-1]
            while step < _COARSEST * abs(bound) and _are_multiples(values, 10 * step):
                step *= 10  # it has a fixed number of decimals
            return step * round(bound / step) if step <= _COARSEST * abs(bound) else bound
    return float(np.float32(bound)) if (values == values.astype(np.float32)).all() else bound


def _may_be_rounded(value: float) -> bool:
    if not 1e-30 < abs(value) < 1e30:
        return True
    return value in (float(np.float32(value)), float(f"{value:.{_DIGITS[-1]}g}"))


def _are_multiples(values: Floats, steps: Floats) -> bool:
    ratios = values / steps
    return bool((np.abs(ratios - np.rint(ratios)) <= 1e-14 * np.abs(ratios)).all())
