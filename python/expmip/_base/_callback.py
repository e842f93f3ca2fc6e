"""Reads a callback in each form that `scipy.optimize` takes."""

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

Observer = Callable[[OptimizeResult], object]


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
    if offer_state and second == "state" and positional[1].default is positional[1].empty:
        return lambda result: callback(result.x, result)
    # A default under any other name is the user's own, as in `lambda x, log=log: ...`.
    if second == "convergence" or sum(p.default is p.empty for p in positional) == 2:
        return lambda result: callback(result.x, float(result.certified))
    later = list(parameters.values())[1:]
    if any(p.name == "convergence" and p.kind != p.POSITIONAL_ONLY for p in later):
        return lambda result: callback(result.x, convergence=float(result.certified))
    return lambda result: callback(result.x)
