"""`minimize`: the door by which most problems come in."""

from collections.abc import Mapping
from typing import Never

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from expmip._api._study import open_study
from expmip._base._advice import refuse_keywords
from expmip._base._settings import (
    KEYWORDS,
    Callback,
    Errors,
    Jac,
    Known,
    Lists,
    Method,
    Path,
    Penalty,
    Seed,
    Settings,
    Starts,
)
from expmip._base._types import UserBounds, UserConstraints, UserFunction, UserWorkers


def minimize(
    fun: UserFunction,
    bounds: UserBounds,
    args: object = (),
    *,
    jac: Jac = None,
    integrality: ArrayLike | None = None,
    constraints: UserConstraints = (),
    x0: Starts | None = None,
    method: Method = "direct",
    relax: bool | None = None,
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
    known: Known | None = None,
    catch: Errors = (),
    timeout: float | None = None,
    history: bool = False,
    noisy: bool = False,
    costly: bool = False,
    rng: Seed = None,
    seed: Seed = None,
    **others: Never,
) -> OptimizeResult:
    """Find the global minimum of a function, some of whose variables are integers.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args) -> float``: a Python or numba function, or a C function
        ``double f(int n, const double *x, void *user_data)`` (`user_data` may be left out)
        from ctypes, cffi, numba or `scipy.LowLevelCallable`. NaN or +inf marks a failed
        point. No point is evaluated twice, unless `noisy`.
    bounds : sequence of (min, max) pairs, `Bounds`, or dict
        Equal bounds fix a variable. A bound may be infinite if the linear constraints imply
        a finite one. With a dict of `Real`, `Integer` and `Choice`, every point is a dict too.
    args : tuple, optional
        Further arguments of `fun`.
    jac : callable or True, optional
        ``jac(x, *args)`` gives the gradient of `fun`, or with True, `fun` returns ``(value,
        gradient)``. In C it is ``void g(int n, const double *x, int m, double *out, void *data)``.
        It is checked once against differences. It makes thousands of variables possible.
    integrality : array of bool, optional
        Which variables are integers.
    constraints : `LinearConstraint`, `NonlinearConstraint`, dict, or a list of them, optional
        As in `scipy.optimize`. With ``keep_feasible=True``, `fun` is never called outside a
        constraint. If a nonlinear one has None for its function, `fun` returns
        ``(value, constraint_values)``.
    x0 : point, or list of points, optional
        Points within the bounds to try first.
    method : {"direct", "abb"}, optional
        "direct" takes any function. "abb" proves its answer, and needs
        functions written with operators and NumPy, which it traces.
    relax : bool, optional
        Whether functions may get fractions for integer variables, which as a rule saves
        evaluations. By default they do, until the run finds that they take only whole values.
    polish : bool, optional
        If False, the box is only partitioned, and no local search runs.
    penalty : {"power", "log"}, optional
        How a fraction in an integer variable is penalised: by a power of its distance from a
        whole value, or by a logarithm.
    maxfun : int, optional
        The most points to evaluate. Without it or `maxtime`, 2500 (n + 2).
    maxtime : float, optional
        The most seconds to take.
    f_target : float, optional
        Stop after the batch of points in which a feasible one has this value or a lower one.
    callback : callable, optional
        Called after each iteration, as ``callback(intermediate_result)`` if its only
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
        and the result are the same for any workers, unless `costly`.
    vectorized : bool, optional
        If True, `fun` maps x of shape (n, S) to S values, and a nonlinear constraint with m
        values maps it to shape (m, S).
    checkpoint : path, optional
        A journal of every evaluation. The same call resumes from it, and one with a larger
        `maxfun` goes further. `read_journal` reads it.
    options : dict, optional
        The paper's ``eps0``, ``sigma``, ``alpha``, ``delta0`` and ``p``, and the tolerances
        ``feasibility_tol``, ``gap_abs`` and ``gap_rel``.
    known : path, or list of pairs and paths, optional
        Earlier results: journals, and pairs of a point and what `fun` returned. They cost no
        evaluations, and the search begins at the best. A warning tells of any that are skipped.
    catch : exception class, or tuple of them, optional
        These only fail the point at which a function raises them. So does a worker's death.
    timeout : float, optional
        The most seconds for one evaluation. It is then ended, with the programs that it started,
        and has failed. Functions run in other processes, even with one worker.
    history : bool, optional
        Give the result a `history` of every evaluation, which `pandas.DataFrame` takes.
    noisy : bool, optional
        Whether a function may give another value at the same point. The run then repeats its
        leading points, and `fun` is an estimate, with a standard error of `fun_stderr`.
    costly : bool, optional
        Whether an evaluation takes seconds or more. The run then fits surrogates, for some
        milliseconds a point, to find a good point in a few hundred evaluations or fewer. Each
        batch is as wide as `workers`, so the points depend on their number.
    rng, seed : int or `numpy.random.Generator`, optional
        Either gives an independent repeat. Without them, a call always does the same.
    **others
        A keyword of `differential_evolution` or Optuna gets an error that says what to write.

    Returns
    -------
    OptimizeResult
        `x` is the best feasible point and `fun` its value. If `success` is False, `x` is the
        least infeasible point, and `maxcv` its largest violation. `status` and `message` say
        why the run stopped. `certified` says whether `dual_bound` proves `x` optimal. `nfev`
        counts evaluations, `nfail` failed ones and `nit` iterations, which `trace` records.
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
    arguments = locals()
    refuse_keywords(others, KEYWORDS)
    settings = Settings(**{name: arguments[name] for name in KEYWORDS})
    with open_study(fun, bounds, args, settings) as study:
        return study.result()
