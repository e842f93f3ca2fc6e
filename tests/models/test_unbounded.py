"""A model is called unbounded when it is, and never when it only looks so."""

import math

import pytest
from pyomo_samples import free_model, pyo, written_and_read

import expmip
from expmip._abb import _step
from expmip._base._status import UNBOUNDED, Status

UNBOUNDED_MODELS = {
    "a free variable": [lambda x, y: x + y * y],
    "a gentle slope": [lambda x, y: (y - 1) ** 2 - 1e-3 * x],
    "a product": [lambda x, y: x * y],
    "a cubic": [lambda x, y: x**3 + 50 * x * x + pyo.sin(y)],
    "a logarithm": [lambda x, y: y * y - pyo.log(x), lambda x, y: x >= 1],
    "an overflow": [lambda x, y: y * y - pyo.exp(x)],
    "a kink": [lambda x, y: abs(x) - 2 * x + y * y],
    "a branch": [lambda x, y: pyo.Expr_if(x >= 5, -x, x * x) + y * y],
    "stairs against a slope": [lambda x, y: 30 * pyo.ceil(x / 12) - 3 * x + y * y],
    "stairs in a row": [lambda x, y: -x + y * y, lambda x, y: 2 * pyo.floor(x) >= x],
    "an equality in decimals": [lambda x, y: x + y, lambda x, y: 0.3 * x - 0.7 * y == 0.1],
    "a narrow cone": [lambda x, y: -x, lambda x, y: y >= 2 * x, lambda x, y: y <= 2.1 * x],
    "a parabola's inside": [lambda x, y: -y, lambda x, y: y >= x * x],
    "a parabola": [lambda x, y: y, lambda x, y: y == 3 - x * x],
}
BOUNDED_MODELS = {
    "a far minimum": [lambda x, y: 1e-20 * x * x - x + y * y],
    "a far wall": [lambda x, y: -x + y * y, lambda x, y: pyo.log(1 + x * x) <= 100],
    "a far jump": [lambda x, y: pyo.Expr_if(x <= 1e30, -x, 0) + y * y],
    "a far end of the domain": [lambda x, y: y * y - x + 1e-30 * pyo.sqrt(1e25 - x)],
    "a sawtooth": [lambda x, y: pyo.floor(x) - x + y * y],
    "stairs on a far slope": [lambda x, y: 1e-20 * x * x - pyo.floor(x) + y * y],
    "an asymptote": [lambda x, y: y * y - pyo.atan(x)],
    "a cone that closes": [
        lambda x, y: -x,
        lambda x, y: y >= x,
        lambda x, y: y <= (1 - 1e-15) * x + 1,
    ],
    "a gain from the tolerance": [lambda x, y: -x * y * y, lambda x, y: y**4 <= 0],
    "an overflow": [lambda x, y: y * y - pyo.exp(x), lambda x, y: x <= 2000],
}


@pytest.fixture(params=["direct", "abb"])
def solve(request, tmp_path, monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 300)
    return lambda m: expmip.solve(written_and_read(m, tmp_path), method=request.param, maxfun=4000)


@pytest.mark.parametrize("name", UNBOUNDED_MODELS)
def test_an_unbounded_model_is_proved_so(solve, name):
    result = solve(free_model(*UNBOUNDED_MODELS[name]))
    assert (result.status, result.message) == (Status.F_TARGET, UNBOUNDED)
    assert (result.certified, result.dual_bound) == (False, -math.inf)


@pytest.mark.parametrize("name", BOUNDED_MODELS)
def test_a_bounded_model_is_not_called_unbounded(solve, name):
    assert "is unbounded" not in solve(free_model(*BOUNDED_MODELS[name])).message


def test_a_maximum_over_integers_on_many_equalities(solve):
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.x = pyo.Var(range(8), bounds=(0, None))
    m.first = pyo.Constraint(expr=m.x[0] == 0.1 * m.k)
    m.chain = pyo.Constraint(range(7), rule=lambda m, j: 0.9 * m.x[j + 1] == m.x[j] + 0.3)
    m.goal = pyo.Objective(expr=m.x[7], sense=pyo.maximize)
    result = solve(m)
    assert (result.message, result.dual_bound) == (UNBOUNDED, math.inf)


@pytest.mark.parametrize(
    "rows",
    [
        [lambda m: m.y >= 1e-6 * m.k, lambda m: m.y <= 1 - m.k],
        [lambda m: 1 - pyo.exp(-m.y) >= m.k],
    ],
)
def test_a_switch_that_is_on_only_within_the_tolerance_proves_nothing(solve, rows):
    m = pyo.ConcreteModel()
    m.x, m.y, m.k = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Binary)
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda m, i: rows[i](m))
    m.goal = pyo.Objective(expr=m.k * m.x, sense=pyo.maximize)
    assert "is unbounded" not in solve(m).message


def test_nor_does_a_row_that_holds_only_by_rounding(solve):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.never = pyo.Constraint(expr=(m.x + 1) ** 2 - 2 * m.x - m.y**2 <= 0)
    m.order = pyo.Constraint(expr=m.y <= m.x)
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert "is unbounded" not in solve(m).message
