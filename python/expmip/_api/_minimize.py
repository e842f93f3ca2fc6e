"""`minimize`: the door by which most problems come in."""

from collections.abc import Mapping

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from expmip._api._assembly import assembled
from expmip._base._settings import Callback, Lists, Method, Path, Penalty, Settings
from expmip._base._types import UserBounds, UserConstraints, UserFunction, UserWorkers


def minimize(
    fun: UserFunction,
    bounds: UserBounds,
    args: object = (),
    *,
    integrality: ArrayLike | None = None,
    constraints: UserConstraints = (),
    x0: ArrayLike | None = None,
    method: Method = "direct",
    relax: bool = True,
    polish: bool = True,
    penalty: Penalty = "power",
    maxfun: float | None = None,
    maxtime: float | None = None,
    f_target: float | None = None,
    callback: Callback | None = None,
    disp: bool = False,
    discrete: Lists | None = None,
    lipschitz: ArrayLike | None = None,
    workers: UserWorkers = 1,
    vectorized: bool = False,
    checkpoint: Path | None = None,
    options: Mapping[str, float] | None = None,
) -> OptimizeResult:
    """Find the global minimum of a function, some of whose variables are integers.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args) -> float``: a Python or numba function, or a C function
        ``double f(int n, const double *x, void *user_data)`` (`user_data` may be left out)
        from ctypes, cffi, numba or `scipy.LowLevelCallable`. NaN or +inf marks a failed
        point. No point is evaluated twice.
    bounds : sequence of (min, max) pairs, or `Bounds`
        Equal bounds fix a variable. A bound may be infinite if the linear rows imply
        a finite one.
    args : tuple, optional
        Further arguments of `fun`.
    integrality : array of bool, optional
        Which variables are integers.
    constraints : `LinearConstraint`, `NonlinearConstraint`, dict, or a list of them, optional
        As in `scipy.optimize`. With ``keep_feasible=True`` on linear rows, no function is
        called outside them.
    x0 : array, optional
        A point within the bounds to try first.
    method : {"direct", "abb"}, optional
        How Step 1 searches. "direct" takes any function. "abb" proves its answer, and needs
        functions written with operators and NumPy, which it traces.
    relax : bool, optional
        If False, functions are only ever called with integers in the integer slots.
    polish : bool, optional
        If False, EXP-MIP runs alone, with no local search.
    penalty : {"power", "log"}, optional
        The paper's penalty (25) or (24).
    maxfun : int, optional
        The most points to evaluate. Without it or `maxtime`, 2500 (n + 2).
    maxtime : float, optional
        The most seconds to take.
    f_target : float, optional
        Stop after the batch of points in which a feasible one has this value or a lower one.
    callback : callable, optional
        Called after each EXP iteration, as ``callback(intermediate_result)`` if its
        parameter has that name, and otherwise as ``callback(x)`` or
        ``callback(x, convergence)``. Return True or raise `StopIteration` to stop.
    disp : bool, optional
        Show progress on stderr: a bar on a terminal if tqdm is installed, and otherwise lines.
    discrete : dict, optional
        ``{index: values}`` restricts a variable to those of the listed numbers that lie
        within its bounds. With `relax`, functions may also be called between them.
    lipschitz : float or array, optional
        A constant L with ``|f(x) - f(y)| <= L * norm(x - y)``, or one for each variable with
        ``|f(x) - f(y)| <= L @ abs(x - y)``. It gives "direct" a `dual_bound`, and can prove `x`
        optimal. If two samples contradict it, the run warns and goes on without it.
    workers : int, map-like callable, `concurrent.futures.Executor` or Dask `Client`, optional
        Who evaluates each batch of points. A count (-1 for all cores) means threads if `fun`
        is compiled, and otherwise processes, to which the functions are pickled. The points
        and the result are the same for any workers.
    vectorized : bool, optional
        If True, `fun` maps x of shape (n, S) to S values, and a nonlinear constraint maps it
        to shape (rows, S).
    checkpoint : path, optional
        A journal of every evaluation. The same call resumes from it, and one with a larger
        `maxfun` goes further. `read_journal` reads it.
    options : dict, optional
        The paper's ``eps0``, ``sigma``, ``alpha``, ``delta0`` and ``p``, and the tolerances
        ``feasibility_tol``, ``gap_abs`` and ``gap_rel``.

    Returns
    -------
    OptimizeResult
        `x` is the best feasible point and `fun` its value. If `success` is False, `x` is the
        least infeasible point, and `maxcv` its largest violation. `status` and `message` say
        why the run stopped. `certified` says whether `dual_bound` proves `x` optimal. `nfev`
        counts points and `nit` EXP iterations, and `trace` has a record of each.
        An exception that ends a run carries the result so far as ``expmip_result``.

    Examples
    --------
    >>> import expmip
    >>> result = expmip.minimize(
    ...     lambda x: (x[0] - 2.6) ** 2 + (x[1] - x[0] / 4) ** 2,
    ...     [(0, 10), (0, 1)],
    ...     integrality=[True, False],
    ... )
    >>> result.x.round(4).tolist()
    [3.0, 0.75]
    """
    settings = Settings(
        integrality=integrality,
        constraints=constraints,
        x0=x0,
        method=method,
        relax=relax,
        polish=polish,
        penalty=penalty,
        maxfun=maxfun,
        maxtime=maxtime,
        f_target=f_target,
        callback=callback,
        disp=disp,
        discrete=discrete,
        lipschitz=lipschitz,
        workers=workers,
        vectorized=vectorized,
        checkpoint=checkpoint,
        options=options,
    )
    with assembled(fun, bounds, args, settings) as run:
        return run.result()
