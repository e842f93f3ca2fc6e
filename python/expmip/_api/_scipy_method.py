"""`minimize` as a custom method of `scipy.optimize.minimize`."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from expmip._api._parts import Parts
from expmip._api._study import open_study
from expmip._base._callback import Observer, read_callback
from expmip._base._options import NAMES
from expmip._base._settings import KEYWORDS, Settings
from expmip._base._status import Status
from expmip._base._types import UserBounds, UserConstraints, UserFunction
from expmip._problem._bounds import read_bounds

_SECOND_DERIVATIVES = ("hess", "hessp")


class _Stopper:
    """The callback of the run, which ends it at `maxiter` or when the user's callback says so."""

    def __init__(self, observer: Observer | None, maxiter: object) -> None:
        if not (isinstance(maxiter, numbers.Real) and float(maxiter) >= 0):
            raise ValueError(f"maxiter must be a number that is not negative, not {maxiter!r}")
        self._observer, self._maxiter = observer, float(maxiter)
        self.may_stop = observer is not None or self._maxiter < math.inf
        self.reached_maxiter = False

    def __call__(self, intermediate_result: OptimizeResult) -> bool:
        iterations = intermediate_result.nit
        # SciPy's methods ignore what a callback returns, so it may be a count of bytes written.
        answer = self._observer(intermediate_result) if self._observer else None
        if answer is True or answer is np.True_:
            return True
        self.reached_maxiter = iterations >= self._maxiter
        return self.reached_maxiter


def scipy_method(
    fun: UserFunction,
    x0: ArrayLike,
    args: tuple = (),
    *,
    bounds: UserBounds = None,
    constraints: UserConstraints = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`, which then calls `minimize`.

    SciPy's `options` holds the keywords of `minimize` and the entries of its `options`, side by
    side. ``maxiter`` limits the iterations and ``maxfev`` stands for ``maxfun``. Any other option
    is ignored, with an `OptimizeWarning`. `bounds` is required, and `x0` is moved inside them.
    `tol` sets ``gap_abs`` and ``gap_rel``. A `jac` that proves wrong is dropped with a warning.
    `hess` and `hessp` are not used. `callback` stops the run only by returning True or raising
    `StopIteration`.

    Examples
    --------
    >>> import expmip, scipy.optimize
    >>> scipy.optimize.minimize(
    ...     lambda x: (x[0] - 2.6) ** 2,
    ...     [0],
    ...     bounds=[(0, 10)],
    ...     method=expmip.scipy_method,
    ...     options={"integrality": [True]},
    ... ).x.tolist()
    [3.0]
    """
    if bounds is None:
        raise ValueError("expmip searches a box, so it needs bounds")
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True compares its points
        fun, options["jac"] = fun.fun, True
    for name in _SECOND_DERIVATIVES:
        if options.pop(name, None) is not None:
            warnings.warn(f"expmip does not use {name}", RuntimeWarning, stacklevel=3)
    # None asks for a default, and is what a later SciPy will pass for a parameter that it adds.
    options = {name: value for name, value in options.items() if value is not None}
    if "maxfev" in options:
        options.setdefault("maxfun", options.pop("maxfev"))
    if isinstance(options.get("disp"), numbers.Integral):  # a level, for some of SciPy's methods
        options["disp"] = int(options["disp"]) > 0
    stopper = _Stopper(read_callback(callback, offer_state=True), options.pop("maxiter", math.inf))
    parameters = {} if tol is None else {"gap_abs": tol, "gap_rel": tol}
    parameters |= {name: options.pop(name) for name in options.keys() & NAMES}
    parameters |= options.pop("options", {})
    keywords = {name: options.pop(name) for name in options.keys() & KEYWORDS}
    if options:
        message = f"Unknown solver options: {', '.join(options)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)

    lower, upper = read_bounds(bounds, np.size(x0))
    if lower.size == 1:  # SciPy's methods give a lone pair to every variable
        lower, upper = lower.repeat(np.size(x0)), upper.repeat(np.size(x0))
    if np.shape(x0) == lower.shape:  # SciPy requires a start, so it is often only a placeholder
        x0 = np.clip(x0, lower, upper)
    settings = Settings(
        x0=x0,
        constraints=constraints,
        callback=stopper if stopper.may_stop else None,
        options=parameters,
        **keywords,
    )
    with open_study(fun, Bounds(lower, upper), args, settings, Parts(forgives_jac=True)) as study:
        result = study.result()
        if stopper.reached_maxiter and result.status == Status.CALLBACK:
            return study.run.snapshot(Status.MAXFUN, "maxiter stopped the run.")
        return result
