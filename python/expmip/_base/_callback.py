"""Reads a callback in each form that `scipy.optimize` takes."""

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

Observer = Callable[[OptimizeResult], object]


class _State(float):
    """`differential_evolution`'s convergence and trust-constr's result in one.

    Nothing in ``callback(x, second)`` tells which of the two it expects.
    """

    __iter__ = None  # or `__getitem__` would make it pass for a sequence

    @classmethod
    def of(cls, result: OptimizeResult) -> "_State":
        state = cls(result.certified)
        vars(state).update(result)
        return state

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __contains__(self, name: str) -> bool:
        return name in vars(self)

    def __getattr__(self, name: str) -> Any:
        if name in ("get", "items", "keys", "values"):
            return getattr(vars(self), name)
        raise AttributeError(name)


def read_callback(callback: Any, offer_state: bool = False) -> Observer | None:
    """A callback in any of `differential_evolution`'s forms, as a function of the result.

    With `offer_state`, it may also be trust-constr's ``callback(x, state)``.
    """
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        return lambda result: callback(result.x)
    if set(parameters) == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    positional = [p for p in parameters.values() if p.kind < p.VAR_POSITIONAL]
    second = positional[1].name if len(positional) > 1 else None
    takes_two = sum(p.default is p.empty for p in positional) == 2
    if offer_state and takes_two and second != "convergence":
        return lambda result: callback(result.x, _State.of(result))
    # A default under any other name is the user's own, as in `lambda x, log=log: ...`.
    if second == "convergence" or takes_two:
        return lambda result: callback(result.x, float(result.certified))
    later = list(parameters.values())[1:]
    if any(p.name == "convergence" and p.kind != p.POSITIONAL_ONLY for p in later):
        return lambda result: callback(result.x, convergence=float(result.certified))
    return lambda result: callback(result.x)
