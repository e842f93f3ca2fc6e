"""Pictures of a run. They need matplotlib: ``pip install "expmip[plot]"``."""

from typing import TYPE_CHECKING, Unpack

import numpy as np
from scipy.optimize import OptimizeResult

from expmip._api._assembly import assembled
from expmip._base._settings import Keywords, read_settings
from expmip._base._types import UserBounds, UserFunction
from expmip._problem._bounds import read_bounds
from expmip._sampling._partition_step import PartitionStep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "partition", "trace"]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        error.add_note('expmip.plot needs matplotlib: pip install "expmip[plot]"')
        raise
    return pyplot.subplots(layout="constrained")[1]


def _records(result: OptimizeResult) -> list[OptimizeResult]:
    if not isinstance(result, dict) or "trace" not in result:
        raise TypeError("result must come from minimize or solve, which keep a trace")
    return result["trace"]


def _count_evaluations(ax: "Axes") -> None:
    first, last = ax.dataLim.intervalx
    if last > 100 * first > 0:
        ax.set_xscale("log")
    else:
        ax.locator_params("x", integer=True, nbins=5)
    ax.set_xlabel("evaluations")


def convergence(result: OptimizeResult, ax: "Axes | None" = None) -> "Axes":
    """Draw the best value, and the proved bound where there is one, against evaluations.

    Parameters
    ----------
    result : OptimizeResult
        From `minimize` or `solve`. Each EXP iteration gives a point.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    records = [*_records(result), {**result, "fun": result.fun if result.success else np.nan}]
    ax = _axes(ax)
    for field, label in [("fun", "best value"), ("dual_bound", "proved bound")]:
        steps = np.array([(record["nfev"], record[field]) for record in records], float)
        steps = steps[np.isfinite(steps[:, 1])]
        if len(steps):
            ax.step(*steps.T, where="post", marker=".", label=label)
    _count_evaluations(ax)
    ax.set_ylabel("objective")
    if ax.lines:
        ax.legend()
    return ax


def trace(result: OptimizeResult, ax: "Axes | None" = None) -> "Axes":
    """Draw ε, the penalty's parameter, and δ, Step 1's accuracy, against evaluations.

    Parameters
    ----------
    result : OptimizeResult
        From `minimize` or `solve`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    records = _records(result)
    ax = _axes(ax)
    spent = [record.nfev for record in records]
    for field, label in [("eps", "ε (penalty)"), ("delta", "δ (accuracy)")]:
        # An iteration's values held while it spent its evaluations, up to its own count.
        ax.step(spent, [record[field] for record in records], where="pre", marker=".", label=label)
    _count_evaluations(ax)
    ax.set_yscale("log")
    ax.legend()
    return ax


def partition(
    fun: UserFunction,
    bounds: UserBounds,
    args: object = (),
    *,
    ax: "Axes | None" = None,
    **keywords: Unpack[Keywords],
) -> "Axes":
    """Minimise a function of two variables, and draw the rectangles and points of the run.

    An integer takes up a unit of width. A rectangle that is ruled out, known in full or being
    divided has no outline. With the `checkpoint` of a finished run, nothing is evaluated again.

    Parameters
    ----------
    fun, bounds, args, **keywords
        As for `minimize`, with ``method="direct"``. A few hundred points draw best.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if read_bounds(bounds, 2)[0].size != 2 or keywords.get("method", "direct") != "direct":
        raise ValueError("a partition is drawn for two variables and method='direct'")
    ax = _axes(ax)
    from matplotlib.collections import PolyCollection

    with assembled(fun, bounds, args, read_settings(keywords)) as run:
        result = run.result()
    problem, store = run.state.problem, run.state.evaluator.store
    in_values = problem.space.values
    if isinstance(run.step_one, PartitionStep):
        low, high, _ = run.step_one.partition.rectangles()
        sides = in_values(np.stack([low - problem.integer / 2, high + problem.integer / 2], 1))
        corners = np.stack([sides[:, [0, 1, 1, 0], 0], sides[:, [0, 0, 1, 1], 1]], axis=2)
        ax.add_collection(PolyCollection(list(corners), facecolor="none", edgecolor="0.6", lw=0.5))
    ids = np.arange(store.count)
    points, values = in_values(store.x(ids)), store.values(ids)[:, 0]
    solved = np.array([store.is_feasible(point) for point in ids.tolist()])
    if not solved.all():
        x, y = points[~solved].T
        ax.scatter(x, y, s=5, c="0.6", lw=0, label="no solution")
    if solved.any():
        # Ranks show the low ground, which a few large values would flatten.
        ranks = np.unique(values[solved], return_inverse=True)[1]
        x, y = points[solved].T
        ax.scatter(x, y, s=9, c=ranks, lw=0, label="solution (dark is low)")
    ax.plot(*result.x, "*", color="tab:red", markeredgecolor="white", markersize=12, label="best")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    ax.legend(
        fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        handletextpad=0,
        columnspacing=0.5,
    )
    return ax
