"""Pictures of a run. They need matplotlib: ``pip install "expmip[plot]"``."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from scipy.optimize import OptimizeResult

from expmip._api._study import open_study
from expmip._base._history import History
from expmip._base._settings import Keywords, read_settings
from expmip._base._types import UserBounds, UserFunction
from expmip._problem._bounds import read_bounds
from expmip._sampling._partition_step import PartitionStep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "partition", "trace", "variables"]


_WIDE = 20  # positive values that span this factor get a logarithmic axis
_MOST_PANELS, _PANELS_IN_A_ROW = 36, 4
_MOST_LABELS, _LONGEST_LABEL = 20, 14


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        error.add_note('expmip.plot needs matplotlib: pip install "expmip[plot]"')
        raise
    return pyplot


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
        From `minimize` or `solve`. Each improvement gets a dot.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    records, ax = [*_records(result), result], _axes(ax)
    values = [(record["nfev"], record["fun"]) for record in records[:-1]]
    values = list(getattr(result["trace"], "_improvements", values))
    values += [(result.nfev, result.fun)] if result.success else []
    bounds = [(record["nfev"], record["dual_bound"]) for record in records]
    for pairs, label in [(values, "best value"), (bounds, "proved bound")]:
        steps = np.array(pairs, float).reshape(-1, 2)
        steps = steps[np.isfinite(steps[:, 1])]
        if len(steps):
            changes = np.r_[True, steps[1:, 1] != steps[:-1, 1]].tolist()
            ax.step(*steps.T, where="post", marker=".", markevery=changes, label=label)
    if (
        values
        and max(v for _, v in values) > _WIDE * min(v for _, v in values) > 0
        and len(ax.lines) == 1
    ):
        ax.set_yscale("log")
    _count_evaluations(ax)
    ax.set_ylabel("objective")
    if ax.lines:
        ax.legend()
    return ax


def variables(result: Any, axes: Any = None) -> "list[Axes]":
    """Draw the objective against each variable, for every evaluation.

    Colour shows the order of the evaluations. A failed one is a tick at the top.

    Parameters
    ----------
    result : OptimizeResult or dict
        From a run with ``history=True``, or what ``read_journal(path, history=True)`` returns.
    axes : sequence of matplotlib.axes.Axes, optional
        Where to draw the first so many variables. The default is a new figure, with up to 36.

    Returns
    -------
    list of matplotlib.axes.Axes
    """
    history = result.get("history") if isinstance(result, OptimizeResult) else result
    if not isinstance(history, History):
        raise TypeError("result must come from a run with history=True, or from read_journal")
    if not len(history._fun):
        raise ValueError("the history holds no evaluation")
    names = history._variables
    panels = _grid(min(len(names), _MOST_PANELS)) if axes is None else list(np.ravel(axes))
    f = history._fun
    has_value = np.isfinite(f) & ~history._failed
    is_good = has_value if history._feasible is None else has_value & history._feasible
    for ax, name in zip(panels, names, strict=False):
        x = _positions(ax, history[name], name in history._logs)
        if (is_bad := has_value & ~is_good).any():
            ax.scatter(x[is_bad], f[is_bad], s=8, c="0.75", lw=0, label="not feasible")
        if is_good.any():
            order = np.flatnonzero(is_good)
            ax.scatter(x[order], f[order], s=12, c=-order, lw=0, label="value (dark is late)")
            best = order[(history._sign * f[order]).argmin()]
            ax.plot(
                x[best],
                f[best],
                "*",
                color="tab:red",
                mec="white",
                ms=13,
                label="best" if history._feasible is not None else "lowest",
            )
        if history._failed.any():
            top, place = np.full(history._failed.sum(), 0.97), ax.get_xaxis_transform()
            ax.plot(
                x[history._failed], top, "|", color="tab:orange", transform=place, label="failed"
            )
        if has_value.any() and f[has_value].max() > _WIDE * f[has_value].min() > 0:
            ax.set_yscale("log")
        ax.margins(y=0.1)
        ax.set_xlabel(name)
    row_length = _PANELS_IN_A_ROW if axes is None else len(panels)
    for ax in panels[::row_length]:
        ax.set_ylabel("objective")
    if axes is None:
        marks = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*marks, loc="outside upper center", ncols=4, frameon=False)
    return panels[: len(names)]


def _grid(count: int) -> "list[Axes]":
    rows, columns = -(-count // _PANELS_IN_A_ROW), min(count, _PANELS_IN_A_ROW)
    size = max(2.6 * columns + 0.6, 6), 2.4 * rows + 0.5
    _, grid = _pyplot().subplots(
        rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for ax in grid.flat[count:]:
        ax.remove()
    return list(grid.flat[:count])


def _positions(ax: "Axes", column: Any, is_log: bool) -> Any:
    """Where a variable's values go along the axis, which it sets up."""
    if column.dtype != object:
        if is_log:
            ax.set_xscale("log")
        else:
            ax.locator_params("x", integer=column.dtype.kind == "i", nbins=5)
        return column
    texts = [str(getattr(value, "__name__", value)) for value in column]
    labels, places = np.unique(texts, return_inverse=True)
    if labels.size <= _MOST_LABELS:
        shown = [label[:_LONGEST_LABEL] for label in labels]
        ax.set_xticks(range(labels.size), shown, rotation=90 if len("".join(shown)) > 24 else 0)
    ax.set_xlim(-0.5, labels.size - 0.5)
    return places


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
    if hasattr(bounds, "keys") and not hasattr(bounds, "__array__"):
        raise ValueError("a partition is drawn for bounds that are pairs, not for named variables")
    if read_bounds(bounds, 2)[0].size != 2 or keywords.get("method", "direct") != "direct":
        raise ValueError("a partition is drawn for two variables and method='direct'")
    ax = _axes(ax)
    from matplotlib.collections import PolyCollection

    with open_study(fun, bounds, args, read_settings(keywords)) as study:
        result = study.result()
    problem, store = study.run.state.problem, study.run.state.evaluator.store
    in_values = problem.space.values
    if isinstance(study.run.step_one, PartitionStep):
        low, high, _ = study.run.step_one.partition.rectangles()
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
