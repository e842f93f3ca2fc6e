"""A result as text for people, and as JSON for programs."""

import json
import math
from collections.abc import Collection, Iterable

from scipy.optimize import OptimizeResult

from expmip._base._status import UNBOUNDED, Status
from expmip._models._model import Model


def verdict(result: OptimizeResult) -> str:
    """What is known about the model, whatever stopped the run."""
    if result.message.startswith(UNBOUNDED):
        return "unbounded"
    if result.success:
        return "optimal" if result.certified else "feasible"
    return "infeasible" if result.status == Status.INFEASIBLE else "unknown"


def headline(result: OptimizeResult) -> str:
    return {
        "optimal": "optimal (proved)",
        "feasible": "feasible (not proved optimal)",
        "infeasible": "infeasible (proved)",
        "unbounded": "unbounded (proved)",
        "unknown": "no feasible point found",
    }[verdict(result)]


def text_report(model: Model, result: OptimizeResult, seconds: float) -> str:
    facts = {"Result": headline(result)}
    if result.success:
        facts["Objective"] = f"{result.fun:.10g} ({'max' if model.maximize else 'min'})"
    if math.isfinite(result.dual_bound):
        facts["Proved bound"] = f"{result.dual_bound:.10g}"
    facts["Largest violation"] = f"{result.maxcv:.3g}"
    facts["Evaluations"] = f"{result.nfev:,} in {seconds:.2f} s"
    facts["Message"] = result.message
    values = [
        f"{value:.0f}" if whole else f"{value:.10g}"
        for value, whole in zip(result.x + 0.0, model.integrality, strict=True)
    ]
    point = _columns(model.variable_names, values, indent="  ")
    title = "Best point" if result.success else "Least infeasible point"
    return f"{_columns(facts.keys(), facts.values())}\n{title}\n{point}"


def json_report(model: Model, result: OptimizeResult, seconds: float) -> str:
    report = {
        "result": verdict(result),
        "success": bool(result.success),
        "certified": bool(result.certified),
        "status": result.status,
        "message": result.message,
        "sense": "max" if model.maximize else "min",
        "fun": _finite(result.fun),
        "dual_bound": _finite(result.dual_bound),
        "maxcv": _finite(result.maxcv),
        "nfev": result.nfev,
        "nit": result.nit,
        "seconds": round(seconds, 3),
        "names": model.variable_names,
        "x": result.x.tolist(),
    }
    return json.dumps(report, allow_nan=False) + "\n"


def _finite(value: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return value if math.isfinite(value) else None


def _columns(keys: Collection[str], values: Iterable[str], indent: str = "") -> str:
    width = min(max(map(len, keys)), 40)
    return "".join(f"{indent}{k:<{width}}  {v}\n" for k, v in zip(keys, values, strict=True))
