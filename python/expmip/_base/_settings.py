"""The keywords of `minimize`, as one checked and frozen object that every way in shares."""

import copy
import math
import os
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict, get_args

import numpy as np
from numpy.typing import ArrayLike

from expmip._base._advice import refuse_keywords
from expmip._base._callback import Observer, read_callback
from expmip._base._limits import NO_BUDGET
from expmip._base._options import Options, read_options, read_real
from expmip._base._types import UserConstraints, UserFunction, UserWorkers

Method = Literal["direct", "abb"]
Penalty = Literal["power", "log"]
Callback = Callable[..., object]
Lists = Mapping[Any, Iterable[float]]  # by a variable's index, or in a model its name
Path = str | os.PathLike[str]
Starts = ArrayLike | Mapping[str, Any] | Iterable[Mapping[str, Any]]
Known = Iterable[tuple[Any, Any] | Path] | Path
Errors = type[BaseException] | Iterable[type[BaseException]]
Jac = UserFunction | bool | str | None
Seed = Any  # whatever numpy.random.default_rng takes

# The default budget is this for each variable, and for two more.
_EVALUATIONS_PER_VARIABLE = 2500


class _SearchKeywords(TypedDict, total=False):
    x0: Starts | None
    known: Known | None
    relax: bool | None
    catch: Errors
    history: bool
    noisy: bool
    rng: Seed
    seed: Seed
    polish: bool
    maxfun: float | None
    maxtime: float | None
    f_target: float | None
    disp: bool
    checkpoint: Path | None
    options: Mapping[str, float] | None


class _LoopKeywords(TypedDict, total=False):
    """For a run that calls the functions itself."""

    callback: Callback | None
    workers: UserWorkers
    vectorized: bool
    timeout: float | None


class _LatticeKeywords(TypedDict, total=False):
    method: Method
    penalty: Penalty
    discrete: Lists | None
    lipschitz: ArrayLike | None
    costly: bool


class SolveKeywords(_SearchKeywords, _LoopKeywords, _LatticeKeywords, total=False):
    pass


class ExactPenaltyKeywords(_SearchKeywords, _LoopKeywords, total=False):
    jac: Jac
    constraints: UserConstraints


class AskTellKeywords(_SearchKeywords, _LatticeKeywords, total=False):
    jac: Jac
    integrality: ArrayLike | None
    constraints: UserConstraints


class Keywords(SolveKeywords, AskTellKeywords, total=False):
    """All of them."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`minimize` describes each keyword. Those that depend on the problem are checked with it."""

    jac: Jac = None
    integrality: ArrayLike | None = None
    constraints: UserConstraints = ()
    x0: Starts | None = None
    method: Method = "direct"
    relax: bool | None = None
    polish: bool = True
    penalty: Penalty = "power"
    maxfun: float | None = None
    maxtime: float | None = None
    f_target: float | None = None
    callback: Callback | None = None
    disp: bool = False
    discrete: Lists | None = None
    lipschitz: ArrayLike | None = None
    workers: UserWorkers = 1
    vectorized: bool = False
    checkpoint: Path | None = None
    options: Mapping[str, float] | None = None
    known: Known | None = None
    catch: Errors = ()
    timeout: float | None = None
    history: bool = False
    noisy: bool = False
    costly: bool = False
    rng: Seed = None
    seed: Seed = None

    started: float = field(default_factory=time.monotonic)  # from when `maxtime` counts
    parameters: Options = field(init=False)  # `options`, with their defaults
    observer: Observer | None = field(init=False)  # `callback`, as a function of the result
    errors: tuple[type[BaseException], ...] = field(init=False)  # `catch`
    entropy: int = field(init=False)  # from `rng` or `seed`; 0 without them

    def __post_init__(self) -> None:
        _check_choice("method", self.method, *get_args(Method))
        if self.lipschitz is not None and self.method != "direct":
            raise ValueError("lipschitz is for method='direct'; 'abb' finds its own bounds")
        if isinstance(self.jac, str) and self.jac not in ("2-point", "3-point", "cs"):
            raise ValueError(f"jac must be a function, True or None, not {self.jac!r:.80}")
        _check_choice("relax", self.relax, True, False, None)
        _check_choice("polish", self.polish, True, False)
        _check_choice("penalty", self.penalty, *get_args(Penalty))
        object.__setattr__(self, "parameters", read_options(self.options))
        if self.maxtime is not None and read_real("maxtime", self.maxtime) < 0:
            raise ValueError(f"maxtime must not be negative, but is {self.maxtime}")
        if self.maxfun is not None:
            count = min(read_real("maxfun", self.maxfun), NO_BUDGET)
            if count < 1 or count % 1:
                raise ValueError(f"maxfun must be a positive whole number, not {self.maxfun}")
        if self.f_target is not None:
            read_real("f_target", self.f_target)
        object.__setattr__(self, "observer", read_callback(self.callback))
        _check_choice("vectorized", self.vectorized, True, False)
        _check_choice("disp", self.disp, True, False)
        _check_choice("history", self.history, True, False)
        _check_choice("noisy", self.noisy, True, False)
        _check_choice("costly", self.costly, True, False)
        if self.noisy and (self.method == "abb" or self.lipschitz is not None):
            raise ValueError(
                "nothing can be proved under noisy=True: leave out method and lipschitz"
            )
        if self.costly and (self.method == "abb" or self.lipschitz is not None or not self.polish):
            raise ValueError(
                "costly=True has searches of its own: leave out method, lipschitz and polish"
            )
        object.__setattr__(self, "errors", _read_errors(self.catch))
        object.__setattr__(self, "entropy", _read_entropy(self.rng, self.seed))
        if self.timeout is not None and not read_real("timeout", self.timeout) > 0:
            raise ValueError(f"timeout must be a positive number of seconds, not {self.timeout}")
        if self.method == "abb" and self.guards_calls:
            raise ValueError("catch and timeout are for method='direct'; 'abb' traces a formula")

    @property
    def gradient(self) -> UserFunction | bool | None:
        """`jac` as a function, True, or None. SciPy's other values all ask for differences."""
        if isinstance(self.jac, bool | np.bool_):
            return True if self.jac else None
        return None if isinstance(self.jac, str) else self.jac

    def but(self, **keywords: object) -> "Settings":
        other = copy.copy(self)  # a new one would draw from `rng` again
        vars(other).update(keywords)
        return other

    @property
    def guards_calls(self) -> bool:
        """Whether a worker's death only fails its point."""
        return bool(self.errors) or self.timeout is not None

    def budget(self, n: int) -> int:
        """The most evaluations, for so many variables."""
        if self.maxfun is not None:
            return int(min(float(self.maxfun), NO_BUDGET))
        return _EVALUATIONS_PER_VARIABLE * (n + 2) if self.seconds_left() == math.inf else NO_BUDGET

    def seconds_left(self) -> float:
        if self.maxtime is None:
            return math.inf
        return float(self.maxtime) - (time.monotonic() - self.started)

    def target(self, sign: float) -> float:
        """The value at which to stop, for an objective that is multiplied by `sign`."""
        return -math.inf if self.f_target is None else sign * float(self.f_target)


KEYWORDS = tuple(f.name for f in fields(Settings) if f.name in Keywords.__annotations__)


def read_settings(
    keywords: Keywords | SolveKeywords | ExactPenaltyKeywords | AskTellKeywords,
) -> Settings:
    refuse_keywords(keywords.keys() - KEYWORDS, KEYWORDS)
    return Settings(**keywords)


def _read_errors(catch: Any) -> tuple[type[BaseException], ...]:
    errors = tuple(catch) if isinstance(catch, tuple | list | set | frozenset) else (catch,)
    if catch is not None and not all(
        isinstance(error, type) and issubclass(error, BaseException) for error in errors
    ):
        raise TypeError(f"catch must be an exception class or a tuple of them, not {catch!r:.80}")
    return () if catch is None else errors


def _read_entropy(rng: Seed, seed: Seed) -> int:
    if rng is not None and seed is not None:
        raise TypeError("seed is another name for rng: pass only one of them")
    if (given := seed if rng is None else rng) is None:
        return 0
    if isinstance(given, np.random.RandomState):
        given = given.randint(2**31, size=4)
    try:
        return int(np.random.default_rng(given).integers(1, 2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be an integer that is not negative, or a Generator, not {given!r:.80}"
        ) from None


def _check_choice(name: str, value: object, *choices: object) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
