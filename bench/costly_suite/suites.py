"""The three suites. Of each, every third problem is held out of tuning."""

import importlib
import json
import pkgutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from minlplib_problem import Judge
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .problem import Problem

SUITES = ["simulators", "coco", "minlplib"]
PARTS = ["tuning", "held-out"]
MOST_VARIABLES = 12  # of a MINLPLib model


def is_held_out(position: int) -> bool:
    """By a function's number, or a name's place in alphabetical order, counted from 1."""
    return position % 3 == 0


def simulators() -> Iterator[Problem]:
    folders = [str(Path(__file__).with_name(name)) for name in ("tuning", "held_out")]
    names = sorted(module.name for module in pkgutil.iter_modules(folders))
    for position, name in enumerate(names, 1):
        held_out = is_held_out(position)  # so a file in the wrong folder fails to import
        folder = "held_out" if held_out else "tuning"
        module = importlib.import_module(f".{folder}.{name}", __package__)
        yield Problem(
            name, "simulators", held_out, module.simulate, module.SPACE, None, module.CONSTRAINTS
        )


def bbob_mixint() -> Iterator[Problem]:
    import cocoex
    from coco import optimum_of

    for n in 5, 10:
        suite = cocoex.Suite("bbob-mixint", "instances: 1", f"dimensions: {n}")
        for k in range(1, 25):
            f = suite.get_problem_by_function_dimension_instance(k, n, 1)
            yield Problem(
                f"f{k:02}_n{n}",
                "coco",
                is_held_out(k),
                lambda x, f=f, _owner=suite: f(x),
                Bounds(f.lower_bounds, f.upper_bounds),
                np.arange(n) < f.number_of_integer_variables,
                optimum=optimum_of(f),
            )


def minlplib(data: Path) -> Iterator[Problem]:
    index = json.loads((data / "index.json").read_text())
    names = sorted(name for name, entry in index.items() if len(entry["lb"]) <= MOST_VARIABLES)
    for position, name in enumerate(names, 1):
        entry = index[name]
        judge = Judge(data / f"{name}.nl", entry)
        model = judge.model
        linear = LinearConstraint(judge.matrix, model.linear.lb, model.linear.ub)
        nonlinear = NonlinearConstraint(None, model.nonlinear.lb, model.nonlinear.ub)
        yield Problem(
            name,
            "minlplib",
            is_held_out(position),
            judge.evaluate if len(nonlinear.lb) else lambda x, judge=judge: judge.evaluate(x)[0],
            Bounds(judge.lb, judge.ub),
            model.integrality,
            [rows for rows in (linear, nonlinear) if len(rows.lb)],
            -entry["optimum"] if entry["sense"] == "max" else entry["optimum"],
        )


def load(
    suites: Sequence[str] = ("simulators",), part: str | None = None, data: Path | None = None
) -> list[Problem]:
    """The problems of `suites`, or one part of them. MINLPLib needs `data`."""
    if part not in (None, *PARTS):
        raise ValueError(f"part must be one of {PARTS}, not {part!r}")
    sources = {"simulators": simulators, "coco": bbob_mixint, "minlplib": lambda: minlplib(data)}
    problems = [problem for suite in suites for problem in sources[suite]()]
    return [problem for problem in problems if part in (None, PARTS[problem.held_out])]
