"""Every evaluation of a run, as columns."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from expmip._base._types import Flags, Floats

NO_NUMBER = "NaN or inf from a function"  # the reason for a failure that has no other


def plain_names(n: int) -> list[str]:
    return [f"x[{j}]" for j in range(n)]


class History(dict[str, Any]):
    """A dict of equally long arrays. The attributes are for `expmip.plot`."""

    _variables: list[str]
    _logs: Collection[str]
    _fun: Floats
    _sign: float
    _failed: Flags
    _feasible: Flags | None

    @classmethod
    def of(
        cls,
        variables: dict[str, Any],
        values: Floats,
        reasons: dict[int, str],
        seconds: Floats,
        sign: float = 1,
        feasible: Flags | None = None,
        logs: Collection[str] = (),
    ) -> "History":
        """`values` has f and the nonlinear rows. `sign` × f is what was minimised."""
        history = cls(variables)
        history._variables, history._logs = list(variables), logs
        history._fun, history._sign, history._feasible = values[:, 0], sign, feasible
        history._failed = np.isnan(values).any(axis=1) | (sign * values[:, 0] == np.inf)
        others: dict[str, Any] = {"fun": values[:, 0]}
        others |= {f"constraint[{i}]": column for i, column in enumerate(values[:, 1:].T)}
        others["failed"] = history._failed
        if feasible is not None:
            others["feasible"] = feasible
        others["reason"] = np.where(history._failed, NO_NUMBER, "").astype(object)
        others["reason"][list(reasons)] = list(reasons.values())
        others["seconds"] = seconds
        for name, column in others.items():
            while name in history:  # a variable keeps its name
                name += "_"
            history[name] = column
        return history


class Trace(list[OptimizeResult]):
    """The iterations' records. For `expmip.plot`, it also has each better solution's nfev and f."""

    def __init__(
        self,
        records: Iterable[OptimizeResult] = (),
        improvements: Iterable[tuple[int, float]] | None = None,
    ) -> None:
        super().__init__(records)
        if improvements is not None:  # else the plot goes by the records
            self._improvements = list(improvements)

    def __str__(self) -> str:
        """Short, as a printed result holds it."""
        return f"<{len(self)} iterations: list(result.trace) shows them>"
