"""Tells from an output's values how it was rounded, so that its bound can be rounded alike."""

import math
from decimal import Context, Decimal

import numpy as np

from expmip._base._types import Floats

# Fewer are a function's own steps, and more are no rounding to speak of.
_FEWEST_DIGITS, _MOST_DIGITS = 5, 10
_LARGEST_SINGLE = 1e38
_EXACT = Context(prec=17)  # for a double; the user's own context may round


def nearest_shown(values: Floats, bound: float, may_be_whole: bool) -> float:
    """The bound as an output with these values would show it.

    Whole numbers are exact as a rule, and count as rounded only if they `may_be_whole`.
    """
    values = values[(values != 0) & (np.abs(values) < _LARGEST_SINGLE)]
    if not values.size or abs(bound) > _LARGEST_SINGLE:
        return bound
    if not may_be_whole and (values == np.rint(values)).all():
        return bound
    digits, last_place = 0, math.inf
    for value in values[::-1].tolist():
        _, figures, place = Decimal(repr(value)).normalize(_EXACT).as_tuple()
        digits, last_place = max(digits, len(figures)), min(last_place, int(place))
        if digits > _MOST_DIGITS:
            is_single = (values == values.astype(np.float32)).all()
            return float(np.float32(bound)) if is_single else bound
    # It has a fixed number of significant digits, or of decimals.
    places = Decimal.from_float(bound).adjusted() + 1
    digits = int(min(digits, places - last_place))
    return round(bound, digits - places) if digits >= _FEWEST_DIGITS else bound
