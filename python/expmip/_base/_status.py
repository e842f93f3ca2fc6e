"""Why a run stopped, and how it stands."""

import contextlib
import enum
import math
from typing import NamedTuple

from scipy.optimize import OptimizeResult

# The message by which a model that is proved unbounded differs from one that has reached f_target.
UNBOUNDED = "The objective is unbounded: it improves without limit on a feasible path."


class Status(enum.IntEnum):
    OPTIMAL = 0
    MAXFUN = 1
    MAXTIME = 2
    F_TARGET = 3
    CALLBACK = 4
    EXHAUSTED = 5
    INFEASIBLE = 6
    MEMORY = 7
    INTERRUPTED = 8
    RUNNING = 9
    MAXNODES = 10


def attach_result(error: BaseException, result: OptimizeResult) -> None:
    """Let whoever catches `error` have the best point so far."""
    with contextlib.suppress(AttributeError):  # a frozen exception
        error.expmip_result = result  # type: ignore[attr-defined]


class Standing(NamedTuple):
    """How a run stands, in the user's own sense."""

    fun: float  # infinite while there is no solution
    dual_bound: float
    eps: float

    def __str__(self) -> str:
        gap = abs(self.fun - self.dual_bound)
        best = f"{self.fun:.8g}" if math.isfinite(self.fun) else "none"
        gap_text = f"{gap:.3g}" if math.isfinite(gap) else "unknown"
        return f"best {best}, eps {self.eps:.3g}, gap {gap_text}"
