"""The kinds of named variable. They are checked where their names are known."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True)
class Real:
    """A variable that takes any number from `low` to `high`. Functions get a `float`.

    Parameters
    ----------
    low, high : float
        Both are allowed. Equal ones fix the variable.
    log : bool, optional
        Search in the logarithm, as suits a range that spans decades. `low` must be positive.

    Examples
    --------
    >>> import expmip
    >>> space = {"rate": expmip.Real(1e-6, 1, log=True)}
    >>> result = expmip.minimize(lambda p: p["rate"] + 1e-6 / p["rate"], space, maxfun=200)
    >>> round(result.x["rate"], 5)
    0.001
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False


@dataclass(frozen=True)
class Integer:
    """A variable that takes `low`, ``low + step``, and so on up to `high`. Functions get an `int`.

    Parameters
    ----------
    low, high : int
        `high` is allowed if the steps land on it.
    step : int, optional
        The distance between values.
    log : bool, optional
        Search in the logarithm. Every value can still be reached. `low` must be positive.

    Examples
    --------
    >>> import expmip
    >>> space = {"tubes": expmip.Integer(10, 400, step=2)}
    >>> expmip.minimize(lambda p: abs(p["tubes"] - 86.5), space).x
    {'tubes': 86}
    """

    low: int
    high: int
    _: KW_ONLY
    step: int = 1
    log: bool = False


@dataclass(frozen=True)
class Choice:
    """A variable that takes one of `values`. Functions get that object itself.

    Parameters
    ----------
    values : iterable
        Any distinct objects.
    ordered : bool, optional
        Whether neighbours in the list are alike, as sizes are. If not, the order does not matter.

    Examples
    --------
    >>> import expmip
    >>> price = {"steel": 3, "copper": 2, "titanium": 9}
    >>> expmip.minimize(lambda p: price[p["alloy"]], {"alloy": expmip.Choice(price)}).x
    {'alloy': 'copper'}
    """

    values: Iterable[Any]
    _: KW_ONLY
    ordered: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.values, Iterator):  # so that it serves more than one run
            object.__setattr__(self, "values", tuple(self.values))
