"""The penalty path and its annealing, against optima that are known by other means."""

import itertools

import numpy as np
import pytest
from made_of import minimize_of
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, linear_sum_assignment

import expmip
from expmip._api._parts import Parts


def squares(matrix, target):
    def fun(x):
        residual = matrix @ x - target
        return residual @ residual, 2 * residual @ matrix

    return fun


def distance_to(centre):
    return lambda x: (((x - centre) ** 2).sum(), 2 * (x - centre))


def recovery(n, share, seed=0):
    rng = np.random.default_rng(seed)
    matrix, truth = rng.normal(size=(int(share * n), n)), rng.integers(2, size=n)
    return squares(matrix, matrix @ truth), truth


def solve(fun, bounds, maxfun=600, **keywords):
    keywords = {"integrality": True, "jac": True, **keywords}
    result = expmip.minimize(fun, bounds, maxfun=maxfun, **keywords)
    assert result.success
    return result


@pytest.mark.core
@pytest.mark.parametrize("penalty", ["power", "log"])
def test_binaries_are_recovered(penalty):
    fun, truth = recovery(200, 0.52)
    assert (solve(fun, [(0, 1)] * 200, penalty=penalty, f_target=1e-9).x == truth).all()


def test_the_penalty_earns_its_place_and_test_45_lowers_eps():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(300, 300))
    fun, bounds = squares(matrix, matrix @ rng.uniform(-3, 3, 300)), [(-3, 3)] * 300
    result = solve(fun, bounds)
    off = minimize_of(Parts(penalty_weight=0), fun, bounds, jac=True, integrality=True, maxfun=600)
    assert result.fun < 0.9 * off.fun
    steps = [record for record in result.trace if record.shrank == "eps"]
    assert [record.eps for record in steps[:3]] == pytest.approx([10, 3, 0.9])
    fractions = [np.count_nonzero(record.x != record.z) for record in steps]
    assert fractions[0] > 200 and fractions[-1] < fractions[0] / 2


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_f_does_not_matter(scale):
    fun, truth = recovery(100, 0.55)
    assert (solve(lambda x: [scale * each for each in fun(x)], [(0, 1)] * 100).x == truth).all()


def test_a_symmetric_problem_leaves_its_midpoints():
    """The largest cut of an even ring. Every slope is 0 at the centre."""

    def minus_cut(x):
        neighbours = np.roll(x, 1) + np.roll(x, -1)
        return x @ neighbours - 2 * x.sum(), 2 * neighbours - 2

    assert solve(minus_cut, [(0, 1)] * 30, 3000, f_target=-30).fun == -30


def test_a_qubo_by_enumeration():
    matrix = np.random.default_rng(3).normal(size=(16, 16))
    points = np.array(list(itertools.product([0, 1.0], repeat=16)))
    least = ((points @ matrix) * points).sum(axis=1).min()
    result = solve(lambda x: (x @ matrix @ x, (matrix + matrix.T) @ x), [(0, 1)] * 16, 400)
    assert result.fun == pytest.approx(least)


@pytest.mark.core
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_a_cardinality_row(keep_feasible):
    centre = np.random.default_rng(1).random(800)

    def fun(x):
        assert not keep_feasible or abs(x.sum() - 70) < 1e-9
        return distance_to(centre)(x)

    row = LinearConstraint(np.ones((1, 800)), 70, 70, keep_feasible)
    result = solve(fun, [(0, 1)] * 800, 250, constraints=row)
    assert (result.x == (centre >= np.sort(centre)[-70])).all()


@pytest.mark.core
@pytest.mark.parametrize("seed", range(3))
def test_assignment_rows(seed):
    """It is as a rule within 0.3 % of the best, and picking greedily within some 5 %."""
    size = 25
    gains = np.random.default_rng(seed).random((size, size))
    sums = sparse.kron(np.eye(size), np.ones(size)), sparse.kron(np.ones(size), np.eye(size))
    rows = LinearConstraint(sparse.vstack(sums), 1, 1)
    result = solve(distance_to(gains.ravel()), [(0, 1)] * size**2, 400, constraints=rows)
    most = gains[linear_sum_assignment(-gains)].sum()
    assert result.x @ gains.ravel() == pytest.approx(most, rel=0.015)


@pytest.mark.core
def test_a_nonlinear_row():
    """Each unit of x² gains less than the one before, so the greedy choice is the best."""
    gains = np.random.default_rng(4).uniform(1, 1.9, 500)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 200, jac=lambda x: 2 * x)
    result = solve(lambda x: (-gains @ x, -gains), [(0, 5)] * 500, 1000, constraints=ball)
    assert result.fun == pytest.approx(-np.sort(gains)[-200:].sum(), rel=2e-3)


@pytest.mark.core
def test_continuous_variables_are_polished_onto_a_row():
    centre, integer = np.random.default_rng(5).uniform(-3, 3, 600), np.arange(600) < 300
    row = LinearConstraint(1.0 * ~integer, 40, 40)
    result = solve(distance_to(centre), [(-5, 5)] * 600, integrality=integer, constraints=row)
    shifted = centre + (40 - centre[~integer].sum()) / 300
    assert result.x == pytest.approx(np.where(integer, np.rint(centre), shifted), abs=1e-6)


def test_no_integers():
    rng = np.random.default_rng(6)
    matrix, truth = rng.normal(size=(900, 450)), rng.uniform(-1, 1, 450)
    result = solve(squares(matrix, matrix @ truth), [(-2, 2)] * 450, 200, integrality=False)
    assert result.x == pytest.approx(truth, abs=1e-6)


@pytest.mark.core
def test_whole_values_only():
    centre = np.random.default_rng(7).uniform(-90, 90, 500)

    def fun(x):
        assert (x == np.rint(x)).all()
        return distance_to(centre)(x)

    assert (solve(fun, [(-100, 100)] * 500, 300, relax=False).x == np.rint(centre)).all()


def test_listed_values():
    values, centre = np.array([0, 0.3, 1, 2.5, 7]), np.random.default_rng(8).uniform(0, 7, 60)
    listed = dict.fromkeys(range(60), values)
    result = solve(distance_to(centre), [(0, 7)] * 60, 1500, integrality=False, discrete=listed)
    assert (result.x == values[abs(centre[:, None] - values).argmin(axis=1)]).all()


def test_a_larger_budget_continues_the_same_points():
    fun, _ = recovery(60, 0.3)
    short, long = (solve(fun, [(0, 1)] * 60, k, history=True).history["fun"] for k in (500, 900))
    assert short.tolist() == long[:500].tolist()


def test_a_large_model_uses_its_tape(tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    centre, m = np.random.default_rng(9).uniform(0, 9, 600), pyo.ConcreteModel()
    m.x = pyo.Var(range(600), domain=pyo.Integers, bounds=(0, 9))
    m.f = pyo.Objective(expr=sum((m.x[j] - centre[j]) ** 2 for j in range(600)))
    m.write(str(tmp_path / "model.nl"))
    result = expmip.solve(expmip.read_nl(tmp_path / "model.nl"), maxfun=300)
    assert result.fun == pytest.approx(((centre - np.rint(centre)) ** 2).sum())


def test_a_long_constraint_without_jac_is_warned_of():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 200)
    with pytest.warns(RuntimeWarning, match=r"constraints\[0\] has no jac"):
        expmip.minimize(distance_to(1), [(0, 1)] * 500, jac=True, constraints=ball, maxfun=10)


@pytest.mark.parametrize("upper", [50, 1e6])
def test_an_f_that_is_far_steeper_at_the_centre(upper):
    centre = np.random.default_rng(10).uniform(0, 8, 500)
    quartic = lambda x: (((x - centre) ** 4).sum(), 4 * (x - centre) ** 3)  # noqa: E731
    assert (solve(quartic, [(0, upper)] * 500, 700).x == np.rint(centre)).all()


def test_a_few_loose_bounds():
    rng = np.random.default_rng(11)
    matrix, truth = rng.normal(size=(200, 100)), rng.integers(20, size=100)
    result = solve(squares(matrix, matrix @ truth), [(0, 1e4)] * 10 + [(0, 20)] * 90, 300)
    assert (result.x == truth).all()


@pytest.mark.core
def test_badly_scaled_variables():
    units = 10 ** np.random.default_rng(12).uniform(-3, 3, 450)
    scaled = lambda x: (((x / units - 0.3) ** 2).sum(), 2 * (x / units - 0.3) / units)  # noqa: E731
    assert solve(scaled, np.c_[0 * units, units], 200, integrality=False).fun < 1e-8


def test_switches_that_f_does_not_hold():
    """The best five of 210 predictors, by |b| <= 100 z."""
    rng, size = np.random.default_rng(13), 210
    matrix, truth = rng.normal(size=(150, size)), np.r_[rng.uniform(2, 4, 5), np.zeros(size - 5)]
    fun = squares(np.c_[matrix, 0 * matrix], matrix @ truth + 0.1 * rng.normal(size=150))
    one, switches = sparse.eye_array(size), np.arange(2 * size) >= size
    rows = [
        LinearConstraint(sparse.block_array([[one, -100 * one], [-one, -100 * one]]), ub=0),
        LinearConstraint(1.0 * switches, ub=5),
    ]
    bounds = [(-100, 100)] * size + [(0, 1)] * size
    result = solve(fun, bounds, 900, integrality=switches, constraints=rows)
    assert (result.x[switches] == (truth > 0)).all()


@pytest.mark.parametrize("keywords", [{"lipschitz": 1e4}, {"polish": False}], ids=str)
def test_many_variables_with_no_path_draw_a_warning(keywords):
    with pytest.warns(RuntimeWarning, match=f"jac goes unused .* {next(iter(keywords))}"):
        expmip.minimize(distance_to(np.ones(500)), [(0, 5)] * 500, jac=True, maxfun=5, **keywords)
