"""The Python side of the C interface in expcore/expmip.h."""

import json
from pathlib import Path
from typing import Any

from scipy.optimize import NonlinearConstraint, OptimizeResult

from expcore import _entry_points
from expcore._functions._function import Function
from expmip._api._direct import direct
from expmip._api._minimize import minimize

_Pairs = list[tuple[float, float]]
_Rows = tuple[Function, list[float], list[float]]  # with their lower and upper bounds


def get_include() -> str:
    """The folder that holds ``expmip.h``, for compiling a C or Cython client.

    Returns
    -------
    str
        A path for the compiler's ``-I``, or for an extension's ``include_dirs``.
    """
    return str(Path(_entry_points.__file__).parent)


def _keywords(maxfun: int | None, text: bytes | None) -> dict[str, Any]:
    try:
        keywords = json.loads(text) if text else {}
    except ValueError as error:
        raise ValueError(f"keywords is not JSON: {error}") from None
    if not isinstance(keywords, dict):
        raise ValueError("keywords must be a JSON object")
    return {"maxfun": maxfun, **keywords}


def _direct(
    fun: Function,
    bounds: _Pairs,
    integer: list[bool],
    rows: _Rows | None,
    maxfun: int | None,
    text: bytes | None,
) -> OptimizeResult:
    if rows or any(integer):
        raise ValueError("integer variables and constraints need expmip_minimize")
    return direct(fun, bounds, **_keywords(maxfun, text))


def _minimize(
    fun: Function,
    bounds: _Pairs,
    integer: list[bool],
    rows: _Rows | None,
    maxfun: int | None,
    text: bytes | None,
) -> OptimizeResult:
    constraints = NonlinearConstraint(*rows) if rows else ()
    return minimize(
        fun, bounds, integrality=integer, constraints=constraints, **_keywords(maxfun, text)
    )


v1 = _entry_points.capsule(_direct, _minimize)
