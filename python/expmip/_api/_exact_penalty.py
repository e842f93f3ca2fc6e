"""`exact_penalty`: the EXP algorithm for any set W inside a box X."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from expmip._api._parts import Parts
from expmip._api._study import open_study
from expmip._base._settings import ExactPenaltyKeywords, read_settings
from expmip._base._types import Floats, UserBounds, UserFunction
from expmip._problem._bounds import check_order, read_bounds, refuse_bounds
from expmip._sampling._user_set import UserSet


def exact_penalty(
    fun: UserFunction,
    bounds: UserBounds,
    penalty: Callable[[Floats, float], float],
    nearest: Callable[[Floats], ArrayLike],
    args: object = (),
    **keywords: Unpack[ExactPenaltyKeywords],
) -> OptimizeResult:
    """Find the global minimum of a function over a set W of your own, inside a box X.

    This is the general algorithm of the paper's Section 3, of which `minimize` is the case
    where W holds the points whose integer variables are whole.

    Parameters
    ----------
    fun : callable
        The objective, in any form that `minimize` takes.
    bounds : sequence of (min, max) pairs, or `Bounds`
        The box X, which must be finite.
    penalty : callable
        ``penalty(x, eps) -> float``. It is constant on W, and rises ever more steeply away
        from W as `eps` falls. It is added to `fun` measured in units of its own spread.
    nearest : callable
        ``nearest(x) -> array``: the point of W nearest to x, within the bounds.
    args : tuple, optional
        Further arguments of `fun`.
    **keywords
        Those of `minimize`, except `integrality`, `discrete`, `method`, `lipschitz` and `costly`.
        `constraints` cut W further. With ``relax=False``, `fun` is called on W alone.

    Returns
    -------
    OptimizeResult
        As from `minimize`. `x` is a point that `nearest` returned or leaves unchanged.

    Examples
    --------
    Each variable is off, or between 2 and 5:

    >>> import numpy as np
    >>> import expmip
    >>> def nearest(x):
    ...     return np.where(x < 1, 0, np.maximum(x, 2))
    >>> result = expmip.exact_penalty(
    ...     lambda x: ((x - [0.8, 1.3, 3.5]) ** 2).sum(),
    ...     [(0, 5)] * 3,
    ...     lambda x, eps: np.abs(x - nearest(x)).sum() / eps,
    ...     nearest,
    ...     maxfun=1000,
    ... )
    >>> result.x.round(3).tolist()
    [0.0, 2.0, 3.5]
    """
    for name in ("integrality", "discrete", "method", "lipschitz", "costly"):
        if name in keywords:
            raise TypeError(f"exact_penalty takes no {name!r}")
    for name, function in ("penalty", penalty), ("nearest", nearest):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    settings = read_settings(keywords)
    x0: Any = settings.x0
    lower, upper = read_bounds(bounds, 1 if settings.x0 is None else (np.shape(x0) or [1])[-1])
    check_order(lower, upper)
    refuse_bounds(np.isinf(lower) | np.isinf(upper), "Bounds must not be inf", lower, upper)
    parts = Parts(user_set=UserSet(penalty, nearest, (lower, upper)))
    with open_study(fun, np.c_[lower, upper], args, settings, parts) as study:
        return study.result()
