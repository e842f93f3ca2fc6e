"""Files that Pyomo writes, against Pyomo's own values and derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyomo_samples import pyo, written_and_read
from slow_cases import seeds

# Each keeps its argument inside its domain, and its value moderate.
DIFFERENTIABLE_BY_PYOMO = [
    lambda a, b: a + 2 * b,
    lambda a, b: a - b + 0.3,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (1.5 + pyo.sin(a)) ** pyo.cos(b),
    lambda a, b: (1 + a**2) ** -0.7 + 2 ** pyo.atan(b),
    lambda a, b: pyo.exp(pyo.sin(a)) - b,
    lambda a, b: pyo.log(1 + a**2) + pyo.log10(2 + pyo.cos(b)),
    lambda a, b: pyo.sqrt(1 + a**2) - abs(b + 0.123),
    lambda a, b: pyo.asin(pyo.sin(a) / 2) * pyo.acos(pyo.cos(b) / 2),
    lambda a, b: pyo.tan(pyo.sin(a)) - pyo.cos(b) ** 3,
]
HYPERBOLIC = [
    lambda a, b: pyo.sinh(pyo.sin(a)) * pyo.cosh(pyo.cos(b)),
    lambda a, b: pyo.asinh(a) + pyo.acosh(2 + b**2),
    lambda a, b: pyo.atanh(pyo.tanh(a) / 2) - b,
]


def random_model(rng, operations):
    def pick(items):
        return items[rng.integers(len(items))]

    def expression(leaves, depth):
        if depth == 0:
            return pick(leaves)
        return pick(operations)(expression(leaves, depth - 1), expression(leaves, depth - 1))

    def linear():
        return sum(rng.normal() * pick(x) for _ in range(3)) + rng.normal()

    def bounded(body):
        low, high = sorted(rng.normal(size=2))
        return pick([(low, body, high), (None, body, high), (low, body, None), body == low])

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12))
    x = list(m.x.values())
    for variable in x:
        variable.domain = pick([pyo.Reals, pyo.NonNegativeReals, pyo.Integers, pyo.Binary])
        variable.setub(pick([None, 7]))
        variable.value = pick([0, 1])
    # Named expressions become defined variables. The slices leave some variables nonlinear
    # in the rows alone, some in the objective alone and some in neither.
    m.inner = pyo.Expression(expr=expression(x[3:6], 1) + 2 * x[4])
    m.outer = pyo.Expression(expr=expression([m.inner, x[5]], 1))
    m.rows = pyo.ConstraintList()
    for _ in range(3):
        m.rows.add(bounded(linear()))
        m.rows.add(bounded(expression([*x[:5], m.inner, m.outer], 2) + linear()))
    m.goal = pyo.Objective(
        expr=expression([*x[4:9], m.outer], 3) + linear(), sense=pick([pyo.minimize, pyo.maximize])
    )
    return m


def central_differences(expression, wrt_list):
    def at(variable, step):
        centre = variable.value
        variable.set_value(centre + step, skip_validation=True)
        value = pyo.value(expression)
        variable.set_value(centre, skip_validation=True)
        return value

    return [(at(variable, 1e-6) - at(variable, -1e-6)) / 2e-6 for variable in wrt_list]


def limits(item):
    return (-np.inf if item.lb is None else item.lb, np.inf if item.ub is None else item.ub)


@pytest.mark.parametrize("seed", seeds(40, quick=10))
def test_random_models(seed, tmp_path):
    rng = np.random.default_rng(seed)
    exact = seed % 4 > 0
    m = random_model(rng, DIFFERENTIABLE_BY_PYOMO + ([] if exact else 3 * HYPERBOLIC))
    gradient, tolerance = (pyo.differentiate, 1e-11) if exact else (central_differences, 1e-6)
    model = written_and_read(m, tmp_path)

    variables = [m.find_component(name) for name in model.variable_names]
    assert list(model.integrality) == [v.is_integer() for v in variables]
    assert list(zip(model.bounds.lb, model.bounds.ub, strict=True)) == list(map(limits, variables))
    assert list(model.x0) == [v.value for v in variables]
    assert model.maximize == (m.goal.sense == pyo.maximize)

    rows = [m.find_component(name) for name in model.linear_names + model.nonlinear_names]
    assert len(rows) == len(m.rows)
    lower = np.r_[model.linear.lb, model.nonlinear.lb]
    upper = np.r_[model.linear.ub, model.nonlinear.ub]
    for x in rng.uniform(-2, 2, (3, len(variables))):
        for variable, value in zip(variables, x, strict=True):
            variable.set_value(float(value), skip_validation=True)
        assert_allclose(model.objective(x), pyo.value(m.goal), atol=1e-11)
        # Constants may move between a row and its bounds, so compare slacks.
        values = np.r_[model.linear.A @ x, model.nonlinear.fun(x)]
        slacks = [np.subtract(limits(row), pyo.value(row.body)) for row in rows]
        assert_allclose(np.c_[lower - values, upper - values], slacks, atol=1e-11)
        assert_allclose(
            np.r_[model.objective.jacobian(x), model.linear.A.toarray(), model.nonlinear.jac(x)],
            [gradient(e, wrt_list=variables) for e in [m.goal.expr, *(r.body for r in rows)]],
            atol=tolerance,
        )


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 3))
    m.row = pyo.Constraint(expr=m.x[0] * m.x[1] >= 1)
    return m


def test_no_objective_and_no_start(m, tmp_path):
    model = written_and_read(m, tmp_path)
    assert model.objective([1, 2]) == 0
    assert model.x0 is None


def test_suffixes_are_passed_over(m, tmp_path):
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.weight = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.priority[m.x[1]], m.dual[m.row], m.weight[m.row], m.weight[m] = 2, 0.5, 1.5, 2.5
    assert written_and_read(m, tmp_path).nonlinear.fun([3, 2]) == 6


def test_complementarity_is_refused(m, tmp_path):
    mpec = pytest.importorskip("pyomo.mpec")
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x[0] >= 0, m.x[1] - m.x[0] >= 1))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(ValueError, match="complementarity"):
        written_and_read(m, tmp_path)


def test_an_imported_function_is_refused(m, tmp_path):
    m.f = pyo.ExternalFunction(library="absent.so", function="f")
    m.goal = pyo.Objective(expr=m.f(m.x[0]))
    with pytest.raises(ValueError, match="imported functions"):
        written_and_read(m, tmp_path)
