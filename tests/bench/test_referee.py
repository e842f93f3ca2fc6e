"""The referee of the MINLPLib benchmark, on which every score rests."""

import importlib
import itertools
import math
from pathlib import Path

import numpy as np
import pytest

pyo = pytest.importorskip("pyomo.environ")


@pytest.fixture
def referee(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "bench")
    return importlib.import_module("minlplib_problem")


@pytest.fixture
def black_box(referee, tmp_path):
    """max a b, with a + 2 b ≤ 8, a² + b² ≤ 18 and integers in [0, 4]: 6, at (3, 2) and (2, 3)."""
    model = pyo.ConcreteModel()
    model.a, model.b = (pyo.Var(within=pyo.Integers, bounds=(0, 4)) for _ in range(2))
    model.product = pyo.Objective(expr=model.a * model.b, sense=pyo.maximize)
    model.line = pyo.Constraint(expr=model.a + 2 * model.b <= 8)
    model.disc = pyo.Constraint(expr=model.a**2 + model.b**2 <= 18)
    model.write(str(tmp_path / "model.nl"))
    entry = {"optimum": 6, "sense": "max", "lb": [0, 0], "ub": [4, 4]}
    judge = referee.Judge(tmp_path / "model.nl", entry)

    def make(seed=None, budget=100):
        disguise = referee.Disguise(judge, "model", seed)
        return referee.BlackBox(judge, disguise, budget, stop_early=False)

    return make


@pytest.mark.parametrize("seed", [None, 1, 2, 3, 4])
def test_solver_and_judge_see_the_same_problem(black_box, seed):
    box, values = black_box(seed), []
    for y in map(np.array, itertools.product(*map(np.arange, box.bounds.lb, box.bounds.ub + 1))):
        feasible = (box.linear.A @ y <= box.linear.ub).all()
        feasible &= (box.nonlinear.fun(y) <= box.nonlinear.ub).all()
        assert feasible == math.isfinite(box.gap_at(y))
        if feasible:
            values.append(-box.objective(y))
    pairs = itertools.product(range(5), repeat=2)
    assert sorted(values) == sorted(
        a * b for a, b in pairs if a + 2 * b <= 8 and a * a + b * b <= 18
    )
    assert (box.tally.points, box.tally.gap) == (25, 0)


@pytest.mark.parametrize("point", [(3, 2 + 1e-12), (-1, 0), (math.nan, 0)])
def test_near_misses_are_infeasible(black_box, point):
    assert black_box().gap_at(np.array(point)) == math.inf


def test_only_distinct_points_use_the_budget(referee, black_box):
    box = black_box(budget=2)
    for point in ([0.0, 0.0], [-0.0, 0.0], [3, 2], [3.0, 2.0]):
        box.objective(point)
        box.nonlinear.fun(point)
    assert (box.tally.points, box.tally.solved_at) == (2, 2)
    with pytest.raises(referee.Stop):
        box.objective([1, 1])
