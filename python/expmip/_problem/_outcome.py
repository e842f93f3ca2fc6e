"""What the user's functions give, by its parts, and the reader of what the objective returns."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from expcore._functions._function import real_values
from expmip._base._types import Floats
from expmip._problem._naming import Naming

_FLOATS, _SEQUENCES = (float, np.floating), (tuple, list)


class Outcome(NamedTuple):
    """Of one call at one or more points. Each array has a row for each point.

    A part is missing if it comes from elsewhere, or if an earlier function has raised.
    """

    objectives: Floats | None  # times their signs, so that less is better
    gradient: Floats | None
    constraints: dict[int, Floats]  # by function. One NaN stands for any number of them
    reason: str = ""  # for a failure that is not just a NaN
    start: float = math.nan  # seconds since 1970
    end: float = math.nan
    has_bool: bool = False  # whether the objective returned True or False for some constraint

    @classmethod
    def of(cls, outputs: dict[int, Floats], *rest: Any) -> "Outcome":
        """From the outputs by function, where the objective's are f and then any gradient."""
        constraints = outputs.copy()
        if (first := constraints.pop(0, None)) is None:
            return cls(None, None, constraints, *rest)
        return cls(first[:, :1], first[:, 1:] if first.shape[1] > 1 else None, constraints, *rest)

    @property
    def size(self) -> int:
        """How many points."""
        if self.objectives is None:
            return len(next(iter(self.constraints.values())))
        return len(self.objectives)


def one_nan() -> Floats:
    return np.full(1, np.nan)


def holds_bool(returned: Any) -> bool:
    entries = returned if isinstance(returned, _SEQUENCES) else [returned]
    return any(
        holds_bool(k) if isinstance(k, _SEQUENCES) else "bool" in str(getattr(k, "dtype", type(k)))
        for k in entries
    )


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, _SEQUENCES) and len(returned) == 2


def _has_failed(value: Any) -> bool:
    is_number = isinstance(value, _FLOATS) or (isinstance(value, np.ndarray) and value.size == 1)
    return is_number and not value < math.inf


@dataclass(frozen=True)
class GradientReader:
    """Takes a sequence, or with named variables a dict."""

    n: int
    naming: Naming | None

    def __call__(self, slopes: Any, label: str = "jac") -> Floats:
        if self.naming and hasattr(slopes, "keys"):
            slopes = self._in_order(slopes, self.naming, label)
        return real_values(slopes, label, self.n)

    @staticmethod
    def _in_order(slopes: Mapping[str, Any], naming: Naming, label: str) -> list[Any]:
        for name in slopes.keys():  # noqa: SIM118 (a pandas Series iterates over its values)
            if name not in naming:
                raise ValueError(f"{label} holds {name!r:.80}, which is not a variable")
        for axis in naming.axes:
            if axis.name not in slopes and not (axis.step or axis.objects):
                raise ValueError(f"{label} has no derivative for variable {axis.name}")
        return [slopes.get(name, math.nan) for name in naming.names]


class Reader:
    """Reads `value`, `(value, gradient)`, `(value, rows)` or `((value, gradient), rows)`.

    The rows are the values of the constraints whose function is None. Calls, `known` and `tell`
    all come through `parts`.
    """

    def __init__(self, gradient: GradientReader | None, has_rows: bool, rows: int | None) -> None:
        """`rows` is how many there must be, if their bounds tell."""
        self.gradient, self.has_rows, self.rows = gradient, has_rows, rows
        self.latest = threading.local()
        self.has_bool: bool | None = None  # among the first rows that it has read

    def __reduce__(self) -> tuple:
        return Reader, (self.gradient, self.has_rows, self.rows)

    def __call__(self, returned: Any, points: int = 1) -> Any:
        """The objective's outputs. The rows are kept for the constraints, which are called next."""
        outputs, self.latest.rows = self.parts(returned, "what fun returns", points)
        return outputs

    def parts(
        self, returned: Any, source: str, points: int = 1, needs_gradient: bool = True
    ) -> tuple[Any, Floats | None]:
        """f with any gradient, and any rows. With several points, each has a column."""
        rows = None
        if self.has_rows:
            if self.has_bool is None and _is_pair(returned) and not _has_failed(returned[0]):
                self.has_bool = holds_bool(returned[1])
            returned, rows = _split_rows(returned, source, self.rows and self.rows * points)
            rows = rows if 1 in (points, rows.size) else rows.reshape(-1, points)
        if self.gradient and (needs_gradient or isinstance(returned, tuple | list)):
            returned = _with_gradient(returned, self.gradient, points)
        return returned, rows


def _split_rows(returned: Any, source: str, count: int | None) -> tuple[Any, Floats]:
    """A failed point needs no rows, and gets one NaN."""
    value, rows = returned if _is_pair(returned) else (returned, None)
    if rows is None:
        if _has_failed(value):
            return value, one_nan()
        raise TypeError(
            f"a constraint's function is None, so {source} must be a pair (value, constraint "
            f"values), not {returned!r:.80}"
        )
    rows = real_values(rows, f"the constraint values of {source}")
    if _has_failed(value) and count != rows.size <= 1 and not np.isfinite(rows).any():
        return value, one_nan()  # such as (inf, inf) or (nan, []), which tell no length
    if count not in (None, rows.size) and not (rows.size == 1 and math.isnan(rows[0])):
        raise ValueError(
            f"{source} holds {rows.size} constraint values, but there are bounds for {count}"
        )
    return value, rows


def _with_gradient(returned: Any, reader: GradientReader, points: int) -> Floats:
    value, gradient = returned if _is_pair(returned) else (returned, None)
    if _has_failed(value):
        return np.append(value, np.full(reader.n, np.nan)) if points == 1 else one_nan()
    if points > 1:
        shapes = (points,), (reader.n, points)
        if gradient is None or (np.shape(value), np.shape(gradient)) != shapes:
            raise ValueError(
                f"with vectorized=True and jac=True, fun must return values of shape {shapes[0]} "
                f"and gradients of shape {shapes[1]}"
            )
        return np.vstack(returned)
    if gradient is None:
        raise TypeError(
            f"with jac=True, fun must return a pair (value, gradient), not {returned!r:.80}"
        )
    value = real_values(value, "the objective", 1)
    return np.concatenate([value, reader(gradient, "the gradient from fun")])
