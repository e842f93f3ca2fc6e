"""The entries of ``options``."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields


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

    def __post_init__(self) -> None:
        for name in NAMES:
            value = read_real(f"options[{name!r}]", getattr(self, name))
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


NAMES = tuple(field.name for field in fields(Options))


def read_options(options: Mapping[str, float] | None) -> Options:
    if options is None:
        return _DEFAULTS
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}")
    for name in options:
        if name not in NAMES:
            raise ValueError(f"unknown option {name!r}; the options are {', '.join(NAMES)}")
    return Options(**options)


def read_real(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"{name} must be a number, not {value!r}")
    return float(value)


_DEFAULTS = Options()
