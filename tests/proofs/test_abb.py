"""method="abb" proves what is true, and claims nothing else."""

import ctypes
import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
from random_expressions import random_box, random_points, random_tape
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import seeds, slow

import expmip
from expmip._abb import _step
from expmip._abb._relaxation import _formulation
from expmip._base._status import Status
from expmip._formulas import _tighten

pytestmark = pytest.mark.core
INF = np.inf


def prove(fun, bounds, **keywords):
    return expmip.minimize(fun, bounds, method="abb", **keywords)


def assert_proved(result, optimum):
    gap = max(1e-6, 1e-4 * abs(optimum))
    assert result.certified and result.success and result.status == Status.OPTIMAL
    assert result.dual_bound <= optimum + 1e-9 * (1 + abs(optimum))
    assert result.fun == pytest.approx(optimum, abs=1.1 * gap)


def rugged(x):
    return np.sum(np.sin(3 * x) * np.roll(x, 1)) + 0.1 * x @ x


@pytest.fixture
def few_nodes(monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 60)


def test_a_narrow_well_that_sampling_misses_is_found_and_certified():
    centre = np.array([97.3137, 1.2345])

    def fun(x):
        bowl = 0.001 * (x[0] - 20) ** 2 + 0.1 * x[1] ** 2
        return bowl - 30 * np.exp(-np.sum((x - centre) ** 2) / 1e-3**2)

    bounds = [(0, 120), (-2, 2)]
    assert expmip.direct(fun, bounds, maxfun=5000).fun > -1
    result = prove(fun, bounds)
    assert result.certified and result.dual_bound <= fun(centre) < -23
    assert result.x == pytest.approx(centre, abs=1e-4)


@pytest.mark.parametrize(("count", "fewest", "most"), [(16, 4, 16), slow(80, 30, 75)])
def test_integer_problems_match_enumeration(count, fewest, most):
    feasible = 0
    lattice = np.array(list(itertools.product(range(-3, 5), repeat=3)), dtype=float)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        objective, row = random_tape(rng, 3), random_tape(rng, 3, depth=2)
        slopes, limit = rng.integers(-3, 4, 3), rng.normal()
        values = objective.values(lattice)[:, 0]
        admitted = (row.values(lattice)[:, 0] <= limit) & (np.abs(lattice @ slopes - 2) <= 1)
        values = values[admitted & (values < INF)]
        if len(values) and values.min() < -1e9:
            continue
        rows = [NonlinearConstraint(row, -INF, limit), LinearConstraint(slopes, 1, 3)]
        result = prove(objective, [(-3, 4)] * 3, integrality=[1] * 3, constraints=rows)
        if len(values):
            feasible += 1
            assert_proved(result, values.min())
        else:
            assert result.status == Status.INFEASIBLE and result.dual_bound == INF, seed
    assert fewest < feasible < most


@pytest.mark.usefixtures("few_nodes")
@pytest.mark.parametrize(("count", "fewest"), [(20, 8), slow(120, 60)])
def test_bounds_never_pass_a_feasible_sample_of_a_mixed_problem(count, fewest):
    certified = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        objective, row, (lb, ub) = random_tape(rng, 3), random_tape(rng, 3), random_box(rng, 3)
        integral = (lb % 1 == 0) & (ub % 1 == 0)
        points = random_points(rng, lb, ub, 3000)
        points[:, integral] = points[:, integral].round()
        values, rows = objective.values(points)[:, 0], row.values(points)[:, 0]
        is_defined = np.isfinite(values) & np.isfinite(rows)
        if is_defined.any():
            limit = np.median(rows[is_defined])
            best = values[is_defined & (rows <= limit)].min()
            constraint = NonlinearConstraint(row, -INF, limit)
            result = prove(objective, np.c_[lb, ub], integrality=integral, constraints=constraint)
            assert result.dual_bound <= best + 1e-9 * (1 + abs(best)), seed
            certified += result.certified
    assert certified > fewest


@pytest.mark.parametrize("seed", seeds(12, quick=4))
def test_integer_quadratics_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    n, top = (10, 1) if seed % 2 else (4, 7)
    factor, slopes = rng.integers(-4, 5, (n, n - seed % 3)), rng.integers(-30, 30, n)
    matrix = factor @ factor.T - 20 * (seed % 4 > 1) * np.eye(n)
    centre = rng.integers(0, top + 1, n) * (seed > 5)
    lattice = np.array(list(itertools.product(range(top + 1), repeat=n)))
    shifted = lattice - centre
    values = ((shifted @ matrix) * shifted).sum(axis=1) + lattice @ slopes
    result = prove(
        lambda x: (x - centre) @ matrix @ (x - centre) + slopes @ x,
        [(0, top)] * n,
        integrality=[1] * n,
    )
    assert_proved(result, values.min())


@pytest.mark.parametrize(
    ("fun", "bounds", "optimum"),
    [
        (  # six-hump camel
            lambda x: (
                (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
                + x[0] * x[1]
                + (4 * x[1] ** 2 - 4) * x[1] ** 2
            ),
            [(-3, 3), (-2, 2)],
            -1.0316284535,
        ),
        (lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), [(-5, 9)] * 3, 0),
        (lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x)), [(-4, 5.12)] * 3, -30),
        (lambda x: np.exp(x @ x), [(-900, 1000)] * 2, 1),
        (lambda x: np.abs(x - 0.3).max() - np.minimum(x[0], x[1]), [(-1, 0.5)] * 2, -0.3),
        (lambda x: x[0] - np.log(x[0]) + np.sqrt(x[1] - 1), [(-5, 5)] * 2, 1),
        (lambda x: 1 / (x[0] - 1) + x[0], [(1, 4)], 3),
        (lambda x: x[0] ** -2 + x[0] ** 2, [(-2, 3)], 2),
        (lambda x: x[0] * np.log(x[0]), [(0, 2)], -1 / math.e),
        (lambda x: -np.sum(x * np.sin(np.sqrt(np.abs(x)))), [(-500, 500)] * 4, -4 * 418.9828873),
        (lambda x: 1e9 * rugged(x) + 1e7, [(0.5, 0.5)] * 2, 1e9 * rugged(np.full(2, 0.5)) + 1e7),
        (lambda x: (1e5 * x[0] - 3) ** 2 * (1e5 * x[0] - 1) ** 2 + 1, [(0, 2e-5)], 1),
        (lambda x: 4, [(0, 1)], 4),
    ],
)
@pytest.mark.parametrize("polish", [True, False])
def test_known_optima_are_certified(fun, bounds, optimum, polish):
    with np.errstate(all="ignore"):
        result = prove(fun, bounds, polish=polish)
    assert_proved(result, optimum)
    assert fun(result.x) == result.fun


def test_every_form_of_constraint_and_args_is_traced():
    result = prove(
        lambda x, weights: weights @ x,
        [(-5, 5)] * 3,
        args=(np.array([1.0, 1, -1]),),
        integrality=[0, 0, 1],
        constraints=[
            {"type": "eq", "fun": lambda x, r: x[0] ** 2 + x[1] ** 2 - r, "args": (2,)},
            NonlinearConstraint(lambda x: [x[2] ** 2, x[0] * x[2]], [0, -INF], [10, 0]),
        ],
    )
    assert_proved(result, -5)


@pytest.mark.parametrize("seed", seeds(8, quick=3))
def test_listed_values_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    lists = {0: rng.normal(size=9).round(2), 2: 0.1 * np.arange(1, 30, 3)}
    points = np.array(list(itertools.product(lists[0], range(-2, 3), lists[2])))
    slopes = rng.normal(size=3)
    limit = np.median(points @ slopes) + 1e-3
    result = prove(
        lambda x: rugged(x[:3]) + (x[3] - x[0] * x[2]) ** 2,
        [(-9, 9), (-2, 2), (0, 3), (-30, 30)],
        integrality=[0, 1, 0, 0],
        discrete=lists,
        constraints=LinearConstraint([*slopes, 0], ub=limit),
    )
    assert_proved(result, min(map(rugged, points[points @ slopes <= limit])))
    assert result.x[0] in lists[0] and result.x[2] in lists[2]


@pytest.mark.parametrize("scale", [1e-10, 1, 1e6])
def test_the_scale_of_a_row_does_not_change_the_proof(scale):
    disc = NonlinearConstraint(lambda x: scale * (x @ x), 0, scale * 2)
    assert_proved(prove(lambda x: x[0] * x[1] + x[0] + x[1], [(-4, 5)] * 2, constraints=disc), -1.5)
    assert_proved(prove(np.sum, [(-4, 5)] * 2, constraints=disc), -2)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_coefficients_leave_the_bound_valid(scale, few_nodes):
    result = prove(lambda x: scale * (x[0] * x[1] + x[0]), [(-1, 2)] * 2, options={"gap_abs": 0})
    assert -INF < result.dual_bound <= -3 * scale


def test_products_tied_by_an_equality_keep_their_optimum():
    # The largest x'Ax on the simplex is 1 - 1 / (the size of the graph's largest clique).
    edges = np.zeros((5, 5))
    edges[[0, 0, 1, 2, 3, 4], [1, 2, 2, 3, 4, 0]] = 2
    simplex = LinearConstraint(np.ones(5), 1, 1)
    assert_proved(prove(lambda x: -x @ edges @ x, [(0, 1)] * 5, constraints=simplex), -2 / 3)


@pytest.mark.parametrize(("ends", "optimum"), [((-9, 9), -4), ((-2.5, 9), -2.5), ((-9, -3.5), -4)])
def test_a_variable_that_carries_the_objective_keeps_its_own_bounds(ends, optimum):
    row = NonlinearConstraint(lambda x: x[0] * x[1] - x[2], -INF, 0)
    bounds = [(-2, 2), (-2, 2), ends]
    assert_proved(prove(lambda x: x[2], bounds, integrality=[1, 1, 0], constraints=row), optimum)


def test_the_tree_outlives_changes_of_eps(monkeypatch):
    advance, trees = _step.Tree.advance, set()
    monkeypatch.setattr(_step.Tree, "advance", lambda tree: (trees.add(tree), advance(tree)))
    keywords = {"integrality": [1] * 4, "options": {"eps0": 1e9}, "polish": False}
    result = prove(
        lambda x: np.sum((np.cumsum(x * [2.1, 3.2, 4.3, 5.4]) - 7) ** 4), [(-6, 6)] * 4, **keywords
    )
    assert result.certified and len(trees) == 1
    assert {record.shrank for record in result.trace} == {"eps", "delta"}


def test_infeasibility_is_proved():
    rows = NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [0, 0.51], [1, INF])
    result = prove(np.sum, [(-2, 2)] * 2, constraints=rows)
    assert result.status == Status.INFEASIBLE and result.dual_bound == INF
    assert not result.success and not result.certified


@pytest.mark.usefixtures("few_nodes")
@pytest.mark.parametrize("fun", [lambda x: 1 / x[0], lambda x: np.log(np.abs(x[0] - 0.3))])
def test_a_function_with_no_minimum_is_not_certified(fun):
    with np.errstate(divide="ignore"):
        result = prove(fun, [(-1, 2)])
    assert result.fun == -INF or not result.certified
    assert result.dual_bound < -700


def test_each_iteration_proves_its_delta_and_every_early_bound_is_valid():
    bounds, seen = [(-3, 3)] * 3, []
    keywords = {"integrality": [1, 0, 0]}
    full = prove(
        rugged,
        bounds,
        callback=lambda intermediate_result: seen.append(intermediate_result),
        **keywords,
    )
    assert full.certified and full.nit == len(seen) > 3
    gaps = np.array([state.fun - state.dual_bound for state in seen])
    deltas = np.array([record.delta for record in full.trace])
    assert (gaps[:-1] <= 1.001 * gaps[0] * deltas[:-1] / deltas[0]).all()
    assert sorted(bounds_so_far := [state.dual_bound for state in seen]) == bounds_so_far

    early = prove(rugged, bounds, callback=lambda x: True, **keywords)
    assert not early.certified and -INF < early.dual_bound < full.fun
    for maxfun in range(1, full.nfev, max(1, full.nfev // 6)):
        short = prove(rugged, bounds, maxfun=maxfun, **keywords)
        assert short.nfev <= maxfun and short.dual_bound <= full.fun


def test_the_set_up_looks_at_the_clock_after_each_row(monkeypatch):
    events, formulation = [], _formulation.Formulation

    def note(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args: events.append(".") or original(*args))

    note(_tighten, "Fraction")
    note(_formulation, "widened_row")

    def timed(statement):
        with _step.heeding(lambda: events.append(" ")):
            return formulation(statement)

    monkeypatch.setattr(_step, "Formulation", timed)
    rows = LinearConstraint(np.outer(np.arange(1, 21), [1, 1]), *[np.arange(1, 21)] * 2)
    assert_proved(prove(lambda x: -x[0] * x[1], [(0, 1)] * 2, constraints=rows), -0.25)
    stretches = "".join(events).split()
    assert len(stretches) >= 20 and max(map(len, stretches)) <= 4


def test_an_interruption_at_any_moment_leaves_a_valid_bound(monkeypatch):
    bounds = [(-3, 3)] * 3
    optimum, solve = prove(rugged, bounds).fun, _step.Tree._relax
    for moment in (1, 2, 4, 9, 14):
        calls = itertools.count(1)

        def interrupted(tree, node, calls=calls, moment=moment):
            relaxed = solve(tree, node)
            if next(calls) == moment:
                raise KeyboardInterrupt
            return relaxed

        monkeypatch.setattr(_step.Tree, "_relax", interrupted)
        with pytest.raises(KeyboardInterrupt) as caught:
            prove(rugged, bounds)
        assert -INF < caught.value.expmip_result.dual_bound <= optimum


@pytest.mark.usefixtures("few_nodes")
def test_the_default_budget_ends_a_long_tree_with_its_bound():
    result = prove(rugged, [(-9, 9)] * 9)
    assert result.status == Status.MAXNODES and "maxtime" in result.message
    assert not result.certified and -INF < result.dual_bound < result.fun


@pytest.mark.slow
def test_gaps_come_from_the_options():
    loose = prove(rugged, [(-3, 3)] * 3, options={"gap_abs": 3})
    tight = prove(rugged, [(-3, 3)] * 3, options={"gap_abs": 1e-7, "gap_rel": 0})
    assert loose.certified and 1e-2 < loose.fun - loose.dual_bound <= 3
    assert tight.certified and tight.fun - tight.dual_bound <= 1e-7


def test_relax_false_keeps_calls_on_the_lattice():
    def fun(x):
        assert x.dtype == object or x[0] % 1 == 0
        return rugged(x)

    assert prove(fun, [(-3, 3)] * 3, integrality=[1, 0, 0], relax=False).certified


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x, rng=np.random.default_rng(0): x[0] + 1e-3 * rng.random(),  # noqa: B008
        lambda: lambda x, calls=itertools.count(): x[0] * next(calls),  # noqa: B008
        lambda: lambda x: x[0] if isinstance(x[0], float) else x[0] ** 2,
    ],
)
def test_a_function_that_differs_from_its_trace_is_refused(make):
    with pytest.raises(ValueError, match="traced from it") as caught:
        prove(make(), [(1, 2)])
    assert caught.value.expmip_result.dual_bound == -INF


def test_errors_name_the_function_that_cannot_be_bounded():
    pointer = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    with pytest.raises(TypeError, match="the objective, but it is a C function"):
        prove(pointer(lambda n, x: x[0]), [(0, 1)])
    with pytest.raises(TypeError, match=r"constraints\[0\].*math module"):
        prove(np.sum, [(0, 1)], constraints={"type": "ineq", "fun": lambda x: math.cos(x[0])})
    with pytest.raises(ValueError, match="constant that is NaN, infinite"):
        prove(lambda x: x[0] + INF, [(0, 1)])


@pytest.mark.slow
def test_a_numba_function_is_traced_through_its_python_original():
    numba = pytest.importorskip("numba")
    assert_proved(prove(numba.njit(lambda x: (x[0] - 1) ** 2 + 2), [(0, 3)]), 2)


@pytest.mark.slow
def test_highspy_is_loaded_only_when_needed_and_prints_nothing():
    code = (
        "import sys, expmip; expmip.minimize(sum, [(0, 1)], maxfun=9);"
        "assert 'highspy' not in sys.modules; expmip.minimize(sum, [(0, 1)], method='abb')"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert run.stdout == run.stderr == b""


def skips_nan(x):
    roots = np.sqrt(x) + 1
    return np.nansum(roots) if roots.dtype == float else roots.sum()  # as pandas does


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    "fun", [skips_nan, lambda x: np.nan_to_num(np.sqrt(x[0])), lambda x: np.nan_to_num(x**0.5)]
)
def test_a_function_that_hides_its_failures_is_refused(fun):
    with pytest.raises(TypeError, match="NaN"):
        prove(fun, [(-1, 1000)], integrality=True)
