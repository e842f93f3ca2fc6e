"""The benchmark of claims must flag each kind of false claim, and pass the true ones."""

import math
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import expmip

pytest.importorskip("mpmath")
sys.path.append(str(Path(__file__).parents[2] / "bench"))

import claims
from claim_checks.formulas import OPERATORS, exactly, in_floats
from claim_checks.generator import generate
from claim_checks.problem import Problem, Row, Variable
from claim_checks.referee import confirm, judge

X, Y = ("x", 0), ("x", 1)


def claim(problem, x, **doctored):
    """A result that certifies x."""
    x = np.array(x, dtype=float)
    fun = float(in_floats(problem.objective, x)) * (-1 if problem.maximise else 1)
    fields = {"x": x, "fun": fun, "dual_bound": fun, "success": True, "certified": True}
    fields |= {"status": 0, "nfev": 1, "message": "The point is proved optimal."}
    return OptimizeResult(fields | doctored)


def faults(problem, x, evaluated=None, **doctored):
    verdict = judge(problem, claim(problem, x, **doctored), evaluated)
    return [fault.kind for fault in verdict.faults]


UNPROVED = {"certified": False, "status": 1, "dual_bound": -math.inf}
INFEASIBLE = {"certified": False, "success": False, "status": 6, "dual_bound": math.inf}


def integers(low, high, count=2):
    return [Variable(float(low), float(high), integer=True) for _ in range(count)]


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("maximise", [False, True])
def test_a_local_minimum_is_no_proof(unit, maximise):
    shape = ("subtract", ("multiply", 2.0, ("sqrt", X)), ("abs", X))
    problem = Problem([Variable(0.0, 5.0)], ("multiply", unit, shape), maximise=maximise)
    assert faults(problem, [0]) == ["false bound"]
    assert faults(problem, [0], certified=False, status=1) == ["false bound"]
    assert faults(problem, [5]) == []
    assert judge(problem, claim(problem, [5])).witnessed


def test_a_bound_that_is_slightly_high_on_a_curve_is_false():
    circle = Row(("add", ("square", X), ("square", Y)), 1.0, 1.0)
    problem = Problem([Variable(-2.0, 2.0), Variable(-2.0, 2.0)], ("add", X, Y), [circle])
    near = [-math.cos(0.85), -math.sin(0.85)]
    assert faults(problem, near)[0].startswith("false bound")
    assert faults(problem, [-math.sqrt(0.5)] * 2) == []


def test_rounding_in_the_objective_refutes_nothing():
    one = ("add", ("square", ("sin", X)), ("square", ("cos", X)))
    problem = Problem([Variable(0.0, 5.0)], one)
    assert in_floats(one, np.linspace(0, 5, 401)[None]).min() < 1
    assert faults(problem, [0]) == []


def test_an_undefined_point_is_no_witness():
    objective = ("reciprocal", ("add", 1.0, ("reciprocal", X)))
    problem = Problem(integers(0, 3, 1), objective)
    assert in_floats(objective, np.zeros(1)) == 0
    assert faults(problem, [1]) == []
    assert faults(problem, [2]) == ["false bound"]


def test_a_hidden_failure_is_a_witness():
    hole = ("sqrt", ("subtract", ("square", ("subtract", X, 2.3)), 1e-4))
    problem = Problem([Variable(0.0, 10.0)], ("nan_to_num of a list", ("add", 100.0, hole)))
    assert faults(problem, [2.32]) == ["false bound"]


def test_infeasibility_is_refuted_far_out():
    rows = [Row([1.0, -1.0], 1.0), Row([-1.0, 1.00000001], 0.0)]
    free = [Variable(0.0, 1.0, open_above=True) for _ in range(2)]
    problem = Problem(free, X, rows, planted=[[2e8 + 1, 2e8]])
    assert faults(problem, [0, 0], **INFEASIBLE) == ["false infeasibility"]
    problem.variables = [Variable(0.0, 1e7), Variable(0.0, 1e7)]
    assert faults(problem, [0, 0], **INFEASIBLE) == []


def test_rounding_in_a_row_excludes_no_point():
    lists = [Variable(0.1, 0.7, listed=[0.1, 0.7]), Variable(0.2, 0.9, listed=[0.2, 0.9])]
    total = 0.1 + 0.2  # above the exact sum
    problem = Problem(lists, X, [Row([1.0, 1.0], total, total)])
    assert faults(problem, [0.1, 0.2], **INFEASIBLE) == ["false infeasibility, by a row's rounding"]
    problem.rows = [Row([1.0, 1.0], upper=0.3 - 1e-9)]
    assert faults(problem, [0.1, 0.2], **INFEASIBLE) == []


@pytest.mark.parametrize("method", ["direct", "abb"])
def test_a_row_of_noise_excludes_no_point(method):
    noise = ("subtract", ("divide", ("square", ("sqrt", X)), X), 1.0)
    problem = Problem(integers(2, 4, 1), X, [Row(noise, 0.0, 0.0)], {"method": method})
    assert in_floats(noise, np.array([2.0])) != 0
    assert faults(problem, [4]) == ["false bound"]
    assert faults(problem, [2]) == []


def test_a_black_box_is_not_blamed_for_cancellation_that_it_cannot_see():
    row = Row(("subtract", ("add", X, 1e12), 1e12), upper=0.3)
    problem = Problem([Variable(0.0, 1.0)], X, [row], {"method": "direct"})
    assert confirm(problem, np.array([0.3])) is None
    problem.keywords["method"] = "abb"
    assert confirm(problem, np.array([0.3])).is_exact


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (Variable(0.0, 1.0), 1 + 2e-16),
        (Variable(0.0, 1.0), math.nan),
        (Variable(0.0, 3.0, integer=True), 1 + 1e-12),
        (Variable(0.1, 0.3, listed=[0.1, 0.3]), 0.1 + 0.2),
    ],
)
def test_a_point_outside_its_domain_is_no_success(variable, value):
    found = faults(Problem([variable], X), [value], **UNPROVED)
    assert found == ["false success, outside the domain"]


TINY = [Variable(1e-12, 4.7e-12, listed=[1e-12, 2.2e-12, 4.7e-12])] * 2
IN_PARALLEL = ("divide", ("multiply", X, Y), ("add", X, Y))
LARGE = [Variable(1e9, 5e9, listed=[1e9, 2e9 + 1, 5e9])]
HUGE = integers(2e14, 2e14 + 5)


@pytest.mark.parametrize(
    ("variables", "row", "bad", "good"),
    [
        (TINY, Row(IN_PARALLEL, 2e-12), [1e-12, 2.2e-12], [4.7e-12, 4.7e-12]),
        (TINY, Row([1.0, 1.0], 5e-12), [2.2e-12, 2.2e-12], [1e-12, 4.7e-12]),
        (LARGE, Row([1.0], upper=2e9), [2e9 + 1], [1e9]),
        (LARGE, Row(X, upper=2e9), [2e9 + 1], [1e9]),
        (HUGE, Row([1.0, -1.0], 1, 1), [2e14, 2e14], [2e14 + 1, 2e14]),
        (HUGE, Row(("subtract", X, Y), 1, 1), [2e14, 2e14], [2e14 + 1, 2e14]),
        ([Variable(0.0, 2.0)], Row(("square", X), upper=1.0), [1 + 1e-4], [1 + 4e-7]),
        ([Variable(0.0, 2.0)], Row([1e12], upper=1e12), [1 + 1e-12], [1 + 4e-16]),
    ],
)
def test_a_missed_row_is_no_success(variables, row, bad, good):
    problem = Problem(variables, X, [row])
    kind = "linear" if row.is_linear else "nonlinear"
    assert faults(problem, bad, **UNPROVED) == [f"false success, {kind} row missed"]
    assert faults(problem, good, **UNPROVED) == []


def test_a_failed_point_is_no_success():
    for objective, rows in [(("sqrt", X), []), (X, [Row(("sqrt", X), upper=1.0)])]:
        problem = Problem([Variable(-1.0, 1.0)], objective, rows)
        assert faults(problem, [-1], **UNPROVED) == ["false success, at a failed point"]


def test_the_fields_of_a_result_must_agree():
    problem = Problem([Variable(1.0, 2.0)], X, keywords={"maxfun": 5})
    assert faults(problem, [1], fun=1 + 1e-9) == ["wrong fun"]
    assert faults(problem, [1], dual_bound=0.999) == ["open gap"]
    assert faults(problem, [1], dual_bound=0.99995) == []
    for doctored in [{"success": False}, {"certified": False}, {"nfev": 6}]:
        assert faults(problem, [1], **doctored) == ["contradiction"]
    problem.as_model = True
    assert faults(problem, [1], fun=1 + 1e-9) == ["wrong fun"]


@pytest.mark.parametrize(
    ("words", "is_counted"),
    [
        ("", False),
        ("Some points failed.", False),
        ("2 points failed.", False),
        ("It took 3 iterations.", False),
        ("3 of the 6 points failed.", True),
        ("The points that failed number 3.", True),
    ],
)
def test_failed_points_must_be_counted(words, is_counted):
    problem = Problem(integers(-3, 2, 1), ("sqrt", X))
    evaluated = list(np.arange(-3.0, 3.0)[:, None])
    found = faults(problem, [0], evaluated, message=f"The point is proved optimal. {words}")
    assert found == ([] if is_counted else ["failed points not counted"])


@pytest.mark.parametrize("name", OPERATORS)
def test_the_readings_of_an_operator_agree(name):
    formula = (name, *[("x", j) for j in range(OPERATORS[name].arity)])
    points = np.random.default_rng(0).uniform(-2, 2, (3, 30))
    problem = Problem([Variable(-2.0, 2.0)] * 3, formula, as_model=bool(OPERATORS[name].nl))
    names = {}
    exec(problem.setup(), names)
    function = names["model"].objective if problem.as_model else names["fun"]
    for x, value in zip(points.T, in_floats(formula, points), strict=True):
        with np.errstate(all="ignore"):
            values = [value, np.ravel(function(x))[0]]
        if exact := exactly(formula, x):
            assert all(abs(v - exact.value) <= exact.error < 1e-9 for v in values)
        else:
            assert np.isnan(values).all()


def test_the_problems_repeat_and_cover_every_operator():
    problems = [generate(seed) for seed in range(300)]
    assert {name for problem in problems for name in problem.operators} >= set(OPERATORS)
    assert [generate(seed).snippet() for seed in range(40)] == [p.snippet() for p in problems[:40]]


def test_the_lipschitz_constants_hold():
    problems = [p for p in map(generate, range(200)) if "lipschitz" in p.keywords]
    assert len(problems) > 10
    rng = np.random.default_rng(0)
    for problem in problems:
        low, high = np.array([v.bounds for v in problem.variables]).T
        constant = problem.keywords["lipschitz"]
        for a in rng.uniform(low, high, (10, low.size)):
            b = np.clip(a + 0.02 * (high - low) * rng.normal(size=low.size), low, high)
            here, there = exactly(problem.objective, a), exactly(problem.objective, b)
            most = abs(a - b) @ constant if np.ndim(constant) else constant * math.dist(a, b)
            assert not (here and there) or abs(here.value - there.value) <= most * (1 + 1e-12)


def test_an_exception_is_a_crash_unless_it_is_a_refusal(monkeypatch):
    problem = Problem([Variable(1.0, 0.0)], X)
    refused = claims.run(problem)
    assert (refused.claims, refused.faults) == ({"refused"}, [])
    monkeypatch.setattr(expmip, "minimize", lambda *_, **__: int("a slip"))
    assert [fault.kind for fault in claims.run(problem).faults] == ["crash"]


def test_a_run_past_its_time_is_an_overrun(monkeypatch):
    problem = Problem(integers(0, 3, 1), X, keywords={"maxtime": 60})
    assert claims.run(problem).faults == []
    monkeypatch.setattr(claims, "GRACE", -61)
    assert [fault.kind for fault in claims.run(problem).faults] == ["overrun"]


@pytest.mark.slow
def test_a_worker_that_dies_or_hangs_is_reported_and_replaced():
    ((_, died),) = claims.outcomes([3], task=os._exit)
    assert died.faults == [("crash", "exit code 3")]
    slept = dict(claims.outcomes([600, 0], task=time.sleep, patience=1))
    assert slept[600].faults == [("hang", "exit code 1")]
    assert slept[0] is None


@pytest.mark.parametrize("found", [[], [claims.Fault("false bound", "planted")]])
def test_the_exit_code_tells_of_a_fault(found, monkeypatch, capsys):
    outcome = claims.Outcome({"certified"}, found)
    monkeypatch.setattr(claims, "outcomes", lambda seeds, _: ((seed, outcome) for seed in seeds))
    assert claims.main(["--first", "7", "--count", "2"]) == len(found)
    assert ("false bound: 2, seeds 7 8" in capsys.readouterr().out) == bool(found)
    assert claims.main(["--only", "20"]) == len(found)
    names = {}
    exec(capsys.readouterr().out, names)
    assert names["result"].nfev > 0


def test_a_point_within_tolerance_refutes_a_bound():
    row = Row([0.3333333], lower=1.0, allowed=5e-7)
    problem = Problem([Variable(0.0, 5.0, integer=True)], X, [row], tolerated=[[3.0]])
    assert faults(problem, [4]) == ["false bound, within tolerance"]
    assert faults(problem, [3]) == []
    row.allowed = 1e-8
    assert faults(problem, [4]) == []
