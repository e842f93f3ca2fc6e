"""Reads a callback in each form that `scipy.optimize` takes."""

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

Observer = Callable[[OptimizeResult], object]


def read_callback(callback: Any) -> Observer | None:
    """A callback in any of `differential_evolution`'s forms, as a function of the result."""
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
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]
    if len(required) == 2:
        return lambda result: callback(result.x, float(result.certified))
    return lambda result: callback(result.x)
