"""DIRECT with the interface of `scipy.optimize.direct`."""

import math
import operator
from collections.abc import Callable
from typing import SupportsIndex

import numpy as np
from scipy.optimize import OptimizeResult

from expcore._evaluation._caller import Caller, Stop
from expcore._partitioning._direct import (
    COMPACT_VARIABLES,
    CompactDirect,
    Direct,
    DirectStatus,
    is_finite_box,
    plain_box,
)
from expmip._base._limits import NO_BUDGET
from expmip._base._status import attach_result
from expmip._base._types import Box, Floats, UserBounds, UserFunction
from expmip._problem._bounds import check_order, read_bounds, refuse_bounds
from expmip._problem._functions import as_function

# Like SciPy's, the default budget stretches while no value is finite; unlike it, not for ever.
_STRETCHES = 10
_INTERRUPTED = -102
_BOOLEANS = (bool, np.bool_)

_MESSAGES = {
    DirectStatus.MAXFUN: "Number of function evaluations done is larger than maxfun={maxfun}",
    DirectStatus.MAXITER: "Number of iterations is larger than maxiter={maxiter}",
    DirectStatus.F_MIN: (
        "The best function value found is within a relative error={f_min_rtol} "
        "of the (known) global optimum f_min"
    ),
    DirectStatus.VOL_TOL: (
        "The volume of the hyperrectangle containing the lowest function value found "
        "is below vol_tol={vol_tol}"
    ),
    DirectStatus.LEN_TOL: (
        "The side length measure of the hyperrectangle containing the lowest function value "
        "found is below len_tol={len_tol}"
    ),
    DirectStatus.EXHAUSTED: "Every hyperrectangle has shrunk to floating-point resolution",
}


def direct(
    func: UserFunction,
    bounds: UserBounds,
    *,
    args: tuple = (),
    eps: float = 1e-4,
    maxfun: int | None = None,
    maxiter: int = 1000,
    locally_biased: bool = True,
    f_min: float = -np.inf,
    f_min_rtol: float = 1e-4,
    vol_tol: float = 1e-16,
    len_tol: float = 1e-6,
    callback: Callable[[Floats], object] | None = None,
) -> OptimizeResult:
    """Minimise a function over a box with DIRECT. A drop-in for `scipy.optimize.direct`.

    Parameters
    ----------
    func : callable
        ``func(x, *args) -> float``, in any of the forms that `minimize` takes.
        NaN or +inf marks a failed point.
    bounds : sequence of (min, max) pairs, or `Bounds`
        Finite bounds. Equal ones fix a variable.
    args : tuple, optional
        Further arguments of `func`.
    eps : float, optional
        A rectangle is divided only if it may improve the best value by this share.
    maxfun : int, optional
        The most evaluations. The default is 1000 n, counted anew (ten times at most)
        while no value is finite.
    maxiter : int, optional
        The most iterations.
    locally_biased : bool, optional
        True for DIRECT-L, False for the DIRECT of Jones, Perttunen and Stuckman.
    f_min, f_min_rtol : float, optional
        Stop once the best value is within the relative error `f_min_rtol` of `f_min`.
    vol_tol : float, optional
        Stop once the best point's rectangle has at most this share of the box's volume.
    len_tol : float, optional
        Stop once half that rectangle's longest side (or its diagonal, if not
        `locally_biased`) is at most this, with the box scaled to the unit cube.
    callback : callable, optional
        Called as ``callback(xk)`` with the best point after each iteration.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `nfev`, `nit`, `message`, `success` and `status`: 1 for `maxfun`,
        2 for `maxiter`, and the successes 3 for `f_min`, 4 for `vol_tol`, 5 for `len_tol`.
        -6 means that every rectangle has reached floating-point resolution.

    Examples
    --------
    >>> import expmip
    >>> result = expmip.direct(lambda x: (x[0] - 0.5) ** 2 + abs(x[1]), [(-2, 2), (-1, 1)])
    >>> result.x.round(3).tolist()
    [0.5, 0.0]
    """
    lower, upper = plain_box(bounds) or _read_box(bounds)
    tolerances = {"vol_tol": vol_tol, "len_tol": len_tol, "f_min_rtol": f_min_rtol}
    for name, tolerance in tolerances.items():
        if not 0 <= tolerance <= 1:
            raise ValueError(f"{name} must be between 0 and 1.")
    budget = 1000 * lower.size if maxfun is None else _count("maxfun", maxfun)
    iterations = _count("maxiter", maxiter)
    if not isinstance(locally_biased, _BOOLEANS):
        raise ValueError("locally_biased must be True or False.")
    if not math.isfinite(eps) or math.isnan(f_min):
        raise ValueError(f"eps must be finite and f_min a number, not {eps} and {f_min}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")

    function = as_function(func, () if args is None else tuple(args), lower.size)
    caller = Caller((function,), max(budget, 1))
    kind = CompactDirect if lower.size <= COMPACT_VARIABLES else Direct
    search = kind(lower, upper, by_longest_side=locally_biased, all_ties=not locally_biased)
    enough = f_min + f_min_rtol * (abs(f_min) or 1) if math.isfinite(f_min) else f_min
    search.configure(caller, abs(eps), enough, vol_tol, len_tol, _STRETCHES * (maxfun is None))

    def result(status: int, message: str) -> OptimizeResult:
        return OptimizeResult(
            x=search.x,
            fun=search.fun,
            status=status,
            success=status > DirectStatus.MAXITER,
            message=message if search.fun < np.inf else message + "; no value was finite",
            nfev=caller.nfev,
            nit=search.nit,
        )

    try:
        outcome = _run(search, iterations, callback)
    except BaseException as error:
        if caller.nfev:
            attach_result(error, result(_INTERRUPTED, "Stopped by an exception"))
        raise
    message = _MESSAGES[outcome].format(maxfun=budget, maxiter=maxiter, **tolerances)
    return result(int(outcome), message)


def _read_box(bounds: UserBounds) -> Box:
    lower, upper = read_bounds(bounds)
    if not is_finite_box(lower, upper):
        check_order(lower, upper)
        refuse_bounds(np.isinf(lower) | np.isinf(upper), "Bounds must not be inf", lower, upper)
    return lower, upper


def _count(name: str, value: SupportsIndex) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be of type int.") from None
    if count < 0:
        raise ValueError(f"{name} must be > 0.")
    return min(count, NO_BUDGET)


def _run(search: Direct, maxiter: int, callback: Callable[[Floats], object] | None) -> DirectStatus:
    try:
        outcome = search.advance(0 if callback else maxiter)
        while callback and not outcome and search.nit < maxiter:
            outcome = search.advance(search.nit + 1)
            callback(search.x)
    except Stop:
        return DirectStatus.MAXFUN
    return DirectStatus(outcome) or DirectStatus.MAXITER
