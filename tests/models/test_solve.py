"""`solve` on small models whose answers follow by hand."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from pyomo_samples import knapsack, pyo, written_and_read

import expmip
from expmip._base._status import Status

FORMS = Path(__file__).parents[3] / "shared/nl-forms"


@pytest.fixture
def solve(tmp_path):
    return lambda m, **keywords: expmip.solve(written_and_read(m, tmp_path), **keywords)


def test_a_maximum_is_reported_in_its_own_sense(solve):
    m, seen = knapsack(), []
    result = solve(m, callback=lambda intermediate_result: seen.append(intermediate_result.fun))
    points = itertools.product(range(6), repeat=2)
    best = max(a * b + a for a, b in points if 2 * a + 3 * b <= 14 and a * a + b * b <= 24)
    assert (result.fun, result.dual_bound, result.certified) == (best, best, True)
    assert 0 <= min(seen) <= max(seen) <= best


def test_f_target_is_in_the_models_sense(solve):
    m = knapsack(pyo.Reals)
    reached, missed = (solve(m, f_target=target, maxfun=500) for target in (5, 50))
    assert reached.status == Status.F_TARGET
    assert reached.fun >= 5
    assert (missed.status, missed.dual_bound) == (Status.MAXFUN, np.inf)


def test_the_start_is_tried_first_and_x0_replaces_it(solve):
    m = knapsack()
    m.a.value, m.b.value = 1, 1
    assert solve(m, maxfun=1).fun == 2
    assert solve(m, maxfun=1, x0=[2, 2]).fun == 6


def test_a_start_outside_the_bounds_is_moved_inside(solve):
    m = knapsack()
    m.a.set_value(-7, skip_validation=True)
    assert solve(m, maxfun=1).x.tolist() == [0, 0]


def test_listed_values_may_lie_outside_the_tightened_bounds(solve):
    # The disc keeps a below 4.9.
    lists = {"a": [0.5, 2.5, 4.5, 5.0], "b": [0, 1.5, 4]}
    assert solve(knapsack(pyo.Reals), discrete=lists).x.tolist() == [4.5, 1.5]


def test_a_list_with_no_feasible_value_is_infeasible(solve):
    result = solve(knapsack(pyo.Reals), discrete={"a": [4.95, 5]}, maxfun=200)
    assert not result.success


def test_nonlinear_rows_bound_a_free_variable(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers)
    m.row = pyo.Constraint(expr=(m.x - 3e6) ** 2 <= 30)
    m.goal = pyo.Objective(expr=m.x)
    result = solve(m)
    assert (result.fun, result.certified) == (3e6 - 5, True)
    assert "invented" not in result.message


def test_the_box_of_a_free_variable_grows_and_proves_nothing(solve):
    m = pyo.ConcreteModel()
    m.far = pyo.Var(domain=pyo.Integers)
    m.goal = pyo.Objective(expr=(m.far + 123_456) ** 2)
    result = solve(m, maxfun=3000)
    assert result.x.tolist() == [-123_456]
    assert not result.certified
    assert "invented box" in result.message
    assert "far" in result.message


def test_an_astronomical_derived_bound_is_not_searched(solve):
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.PositiveIntegers)
    m.row = pyo.Constraint(expr=pyo.log(m.k) <= 100)
    m.goal = pyo.Objective(expr=(m.k - 77) ** 2)
    assert solve(m, maxfun=2000).x.tolist() == [77]


def test_without_an_objective_the_first_feasible_point_is_optimal(solve):
    m = knapsack(pyo.Reals)
    m.goal.deactivate()
    m.floor = pyo.Constraint(expr=m.a * m.b >= 7)
    result = solve(m, maxfun=100_000)
    assert (result.status, result.certified, result.fun) == (Status.OPTIMAL, True, 0)
    assert result.x.prod() >= 7 - 1e-5
    assert result.nfev < 5000


def test_propagation_proves_infeasibility_and_the_row_is_named(solve):
    m = knapsack(pyo.Reals)
    m.impossible = pyo.Constraint(expr=m.a * m.b >= 1000)
    result = solve(m)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert "impossible" in result.message


def test_a_row_met_only_within_the_tolerance_proves_nothing(solve):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(1, 2))
    m.row = pyo.Constraint(expr=m.y**2 <= 1 - 1e-7)
    m.goal = pyo.Objective(expr=pyo.sin(9 * m.x))
    result = solve(m, x0=[0, 0], maxfun=300)
    assert (result.success, result.certified, result.dual_bound) == (True, False, -np.inf)


def test_empty_ranges_are_named(tmp_path):
    for part, name in [("bounds", "a"), ("linear", "weight"), ("nonlinear", "disc")]:
        model = written_and_read(knapsack(), tmp_path)
        getattr(model, part).lb = getattr(model, part).ub + 1
        with pytest.raises(ValueError, match=f"no value fits {name}:"):
            expmip.solve(model)


def test_wrong_arguments(solve):
    with pytest.raises(TypeError, match="read_nl"):
        expmip.solve("model.nl")
    with pytest.raises(TypeError, match="no 'constraints'"):
        solve(knapsack(), constraints=[])


@pytest.mark.skipif(not FORMS.is_dir(), reason="needs the MINLPLib files")
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("st_miqp5-binary", -333.8888889), ("nvs05", 5.470934108), ("nvs22", 6.05822)],
)
def test_awkward_files_reach_their_published_optima(name, optimum):
    model = expmip.read_nl(FORMS / f"{name}.nl")
    result = expmip.solve(model, method="abb", f_target=optimum + 5e-4 * abs(optimum))
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-3)


def test_a_variable_that_no_row_can_stop_costs_no_program(solve, monkeypatch):
    monkeypatch.setattr("highspy.Highs", None)
    m = pyo.ConcreteModel()
    m.x, m.top = pyo.Var(bounds=(1, 3)), pyo.Var()
    m.row = pyo.Constraint(expr=m.top >= 2 * m.x)
    m.goal = pyo.Objective(expr=m.top + m.x**2)
    assert solve(m, maxfun=1).success


def test_sides_that_only_several_rows_stop_are_bounded(solve):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.Integers)
    m.rows = pyo.ConstraintList()
    for a, b in itertools.product((-1, 1), repeat=2):
        m.rows.add(a * m.x + b * m.y <= 3)
    m.goal = pyo.Objective(expr=m.x * m.y)
    result = solve(m)
    assert (result.fun, result.certified) == (-2, True)
