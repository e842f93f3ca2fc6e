"""The entries of ``options``, and the limits on a run."""

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

_UNLIMITED = 2**62


@dataclass(frozen=True)
class Options:
    eps0: float = 10.0
    sigma: float = 0.3
    alpha: float = 1.0
    delta0: float = 1e-2
    p: float = 0.5
    feasibility_tol: float = 1e-6
    gap_abs: float = 1e-6
    gap_rel: float = 1e-4
    # For the ablation benchmark: names of searches to leave out, or "penalty".
    _without: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in _PUBLIC:
            value = _real(f"options[{name!r}]", getattr(self, name))
            if name in ("sigma", "p"):
                fits, wanted = 0 < value < 1, "lie strictly between 0 and 1"
            elif name.startswith("gap"):
                fits, wanted = 0 <= value < math.inf, "be finite and not negative"
            else:
                fits, wanted = 0 < value < math.inf, "be finite and positive"
            if not fits:
                raise ValueError(f"options[{name!r}] must {wanted}, not {value}")
            object.__setattr__(self, name, value)

    def gap(self, value: float) -> float:
        """How far below a solution's `value` a bound may lie and still prove it optimal."""
        return max(self.gap_abs, self.gap_rel * abs(value))


_PUBLIC = tuple(field.name for field in fields(Options) if not field.name.startswith("_"))


def read_options(options: Mapping[str, Any] | None) -> Options:
    if options is None:
        return Options()
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}")
    for name in options:
        if name not in Options.__dataclass_fields__:
            raise ValueError(f"unknown option {name!r}; the options are {', '.join(_PUBLIC)}")
    return Options(**options)


def _real(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"{name} must be a number, not {value!r}")
    return float(value)


def default_budget(n: int) -> int:
    return 2500 * (n + 2)


def read_limits(maxfun: Any, maxtime: Any) -> tuple[int | None, float]:
    """The most evaluations and seconds that a run may take. None stands for the default."""
    seconds = math.inf if maxtime is None else _real("maxtime", maxtime)
    if seconds < 0:
        raise ValueError(f"maxtime must not be negative, but is {maxtime}")
    if maxfun is None:
        return (None if seconds == math.inf else _UNLIMITED), seconds
    count = min(_real("maxfun", maxfun), _UNLIMITED)
    if count < 1 or count % 1:
        raise ValueError(f"maxfun must be a positive whole number, not {maxfun}")
    return int(count), seconds


def read_target(f_target: Any, sign: float) -> float:
    return -math.inf if f_target is None else sign * _real("f_target", f_target)


def check_choice(name: str, value: Any, *choices: Any) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
