"""`minimize`: checks its arguments and puts a run together."""

import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from expcore._evaluator import Evaluator
from expcore._merit import Merit
from expcore._target import Lattice, PenaltyKind
from expmip._base._callback import read_callback
from expmip._base._options import (
    check_choice,
    default_budget,
    read_limits,
    read_options,
    read_target,
)
from expmip._exp._run import Run
from expmip._exp._state import Context
from expmip._hosting._host import Host
from expmip._problem._problem import Origin, build_problem
from expmip._sampling._lipschitz_step import LipschitzStep, read_constant
from expmip._sampling._partition_step import PartitionStep
from expmip._sampling._user_set import GeneralStep


def minimize(
    fun: Any,
    bounds: Any,
    args: Any = (),
    *,
    integrality: Any = None,
    constraints: Any = (),
    x0: Any = None,
    method: str = "direct",
    relax: bool = True,
    polish: bool = True,
    penalty: str = "power",
    maxfun: int | None = None,
    maxtime: float | None = None,
    f_target: float | None = None,
    callback: Callable[..., object] | None = None,
    disp: bool = False,
    discrete: Mapping[Any, Any] | None = None,
    lipschitz: Any = None,
    workers: Any = 1,
    vectorized: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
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
    return minimize_with(Origin(), **locals())


def minimize_with(
    origin: Origin,
    fun: Any,
    bounds: Any,
    args: Any = (),
    *,
    _watch: Callable[[Run], object] = id,
    **keywords: Any,
) -> OptimizeResult:
    """`minimize`, for a problem that may come from a model. `_watch` is shown the run."""
    defaults = minimize.__kwdefaults__ or {}
    if unknown := sorted(keywords.keys() - defaults.keys()):
        raise TypeError(f"minimize() got an unexpected keyword argument {unknown[0]!r}")
    given = SimpleNamespace(**defaults | keywords)
    started = time.monotonic()
    check_choice("method", given.method, "direct", "abb")
    if given.lipschitz is not None and given.method != "direct":
        raise ValueError("lipschitz is for method='direct'; 'abb' finds its own bounds")
    check_choice("relax", given.relax, True, False)
    check_choice("polish", given.polish, True, False)
    check_choice("penalty", given.penalty, "power", "log")
    settings = read_options(given.options)
    budget, seconds = read_limits(given.maxfun, given.maxtime)
    target_value = read_target(given.f_target, origin.sign)
    observer = read_callback(given.callback)
    tolerance = settings.feasibility_tol
    with Host(given.workers, given.vectorized, given.checkpoint, given.disp) as host:
        problem = build_problem(
            origin,
            host.adapted(fun),
            bounds,
            args,
            given.integrality,
            given.constraints,
            given.x0,
            tolerance,
            seconds,
            given.discrete,
            host.adapted_blocks,
        )

        kind = "none" if "penalty" in settings._without else given.penalty
        row_bounds = problem.row_lower, problem.row_upper
        seconds_left = seconds - (time.monotonic() - started)
        evaluator = Evaluator(
            host.caller(problem, budget or default_budget(problem.n), seconds_left, given.discrete),
            origin.target or Lattice(problem.integer, PenaltyKind[kind.upper()], settings.p),
            problem.polytope,
            problem.box,
            row_bounds,
            np.zeros_like(problem.row_lower),
            given.relax,
            target_value,
            problem.discrete.core,
        )
        context = Context(problem, settings, evaluator, Merit(evaluator, settings.eps0))
        step_one: Any = PartitionStep if origin.target is None else GeneralStep
        if given.lipschitz is not None:
            step_one = partial(LipschitzStep, slopes=read_constant(given.lipschitz, problem.n))
        if given.method == "abb":
            from expmip._abb._step import BranchAndBoundStep  # most runs need none of it

            step_one = BranchAndBoundStep
        run = Run(context, partial(step_one, context, given.polish), observer, host)
        _watch(run)
        return run.result()
