"""An earlier result gets the care of a new one, and going on from it loses nothing."""

import itertools
import math
import os
import time
import warnings

import numpy as np
import pytest
from nl_samples import objective_only
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import logged

import expmip
from expmip import Integer, Real

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]
GRID = {"bounds": [(0, 5)] * 2, "integrality": True}


def gain(x):
    return -x[0] - 2 * x[1]


@pytest.fixture
def product(tmp_path):
    """Maximises a (b + 1) - 20 with 2 a + 3 b <= 14, which is -8."""
    pyo, samples = pytest.importorskip("pyomo.environ"), pytest.importorskip("pyomo_samples")
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(domain=pyo.Integers, bounds=(0, 5)) for _ in "ab")
    m.c = pyo.Constraint(expr=2 * m.a + 3 * m.b <= 14)
    m.o = pyo.Objective(expr=m.a * (m.b + 1) - 20, sense=pyo.maximize)
    return samples.written_and_read(m, tmp_path)


@pytest.mark.parametrize("method", ["direct", "abb"])
def test_a_model_that_maximises_takes_known_in_its_own_sense(product, method, tmp_path):
    first = expmip.solve(product, method=method, relax=False, checkpoint=tmp_path / "journal")
    x, fun, _ = expmip.read_journal(tmp_path / "journal")
    pairs = list(zip(x, fun, strict=True))
    for known in [(first.x, first.fun)], [([0, 0], -20)], pairs, tmp_path / "journal":
        result = expmip.solve(product, method=method, known=known)
        assert result.certified and result.fun == product.objective(result.x)[0] == -8


def test_the_values_of_a_known_journal_are_not_trusted_over_a_model(tmp_path):
    def model(expression):
        (tmp_path / "m.nl").write_text(objective_only(expression))
        return expmip.read_nl(tmp_path / "m.nl")

    expmip.solve(model("o0 o41 v0 n-50"), maxfun=30, checkpoint=tmp_path / "journal")
    result = expmip.solve(model("o41 v0"), maxfun=30, known=tmp_path / "journal")
    assert result.fun == math.sin(result.x[0])


class Simulation:
    """Its constraints read what its objective has stored."""

    def cost(self, x):
        self.weight = x[0] + x[1]
        return gain(x)

    def whole(self, x):
        return self.weight

    def part(self, x):
        return [x[0], (self.weight + x[0] + x[1]) / 2]


@pytest.mark.parametrize("keywords", [{}, {"catch": AttributeError}, {"timeout": 60}], ids=str)
@pytest.mark.parametrize("is_fresh", [False, True])
@pytest.mark.parametrize("reader", ["whole", "part"])
def test_a_constraint_that_reads_stored_state_gives_no_wrong_answer(reader, is_fresh, keywords):
    warnings.filterwarnings("ignore", ".*of known")
    random, refusals = np.random.default_rng(0), 0
    drawn = [
        random.integers(6, size=(k, 2)) for k in ([3] if "timeout" in keywords else range(1, 30))
    ]
    for points in [[[5, 5], [1, 1]], [[0, 5], [5, 5]], *drawn]:
        simulation = Simulation()
        known = [(x, (Simulation() if is_fresh else simulation).cost(x)) for x in points]
        row = NonlinearConstraint(getattr(simulation, reader), -np.inf, 5)
        try:
            result = expmip.minimize(
                simulation.cost, **GRID, constraints=row, known=known, **keywords
            )
            assert result.certified and result.fun == -10
        except ValueError as error:
            assert "known" in str(error) and error.expmip_result.x.sum() <= 5
            refusals += 1
    assert refusals or is_fresh


@pytest.mark.parametrize(
    "read",
    [
        lambda cache, x: cache.get(tuple(x), 0.0),
        lambda cache, x: cache[tuple(x)],
        lambda cache, x: cache.get("latest", 0.0) + 1e6 * (x[0] == 4),
    ],
)
def test_nor_does_one_that_reads_a_cache_or_has_a_huge_term(read):
    def fun(x):
        cache[tuple(x)] = cache["latest"] = x.sum()
        return gain(x)

    cache, known = {}, [(x, gain(x)) for x in ([5, 5], [0, 5])]
    row = NonlinearConstraint(lambda x: read(cache, x), -np.inf, 5)
    with pytest.raises(ValueError, match="known"):
        expmip.minimize(fun, **GRID, constraints=row, known=known, catch=KeyError)


def test_a_journal_with_other_args_proves_nothing(tmp_path):
    call = {"fun": lambda x, price: price * gain(x), **GRID}
    expmip.minimize(**call, args=(2,), checkpoint=tmp_path / "journal")
    assert expmip.minimize(**call, args=(2,), known=tmp_path / "journal").certified
    with pytest.warns(UserWarning, match="other args"):
        assert not expmip.minimize(**call, args=(-2,), known=tmp_path / "journal").certified


def test_pairs_that_cannot_be_judged_reach_no_journal(tmp_path):
    simulation = Simulation()
    known = [(x, simulation.cost(x)) for x in ([5, 5], [1, 1])]
    call = GRID | {"constraints": NonlinearConstraint(simulation.whole, -np.inf, 5)}
    with pytest.raises(ValueError, match="known"):
        expmip.minimize(simulation.cost, **call, known=known, checkpoint=tmp_path / "journal")
    result = expmip.minimize(simulation.cost, **call, known=tmp_path / "journal")
    assert result.certified and result.fun == -10


def test_stored_state_proves_nothing_when_every_point_is_known():
    simulation, points = Simulation(), list(itertools.product(range(6), repeat=2))[::-1]
    known = [(x, simulation.cost(x)) for x in points]
    with pytest.warns(UserWarning, match="known"):
        row = NonlinearConstraint(simulation.whole, -np.inf, 5)
        assert not expmip.minimize(pytest.fail, **GRID, constraints=row, known=known).certified
    row = NonlinearConstraint(sum, -np.inf, 5)
    result = expmip.minimize(pytest.fail, **GRID, constraints=row, known=known)
    assert result.certified and result.fun == -10


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_constraint_that_stands_alone_is_not_refused(noise):
    random, fun = np.random.default_rng(0), logged(gain)
    row = NonlinearConstraint(lambda x: x.sum() + noise * random.normal(), -np.inf, 5.5)
    known = [(x, gain(x)) for x in ([5, 5], [0, 5])]
    result = expmip.minimize(fun, **GRID, constraints=row, known=known)
    assert result.certified and result.fun == -10 and len(fun.calls) == result.nfev == 34


@pytest.mark.parametrize(
    "gate",
    [
        NonlinearConstraint(lambda x: x[0], 0.1, np.inf, keep_feasible=True),
        LinearConstraint([[1, 0.01]], 0.1, keep_feasible=True),
    ],
)
def test_keep_feasible_guards_the_constraints_at_known_points(gate):
    guarded = logged(lambda x: math.log(x[0]))
    rows = [gate, NonlinearConstraint(guarded, -5, 5)]
    known = [([-0.5, 0], -0.5), ([0.105, 0], 0.105)]
    result = expmip.minimize(lambda x: x[0], [(-1, 1)] * 2, constraints=rows, known=known, maxfun=3)
    assert result.success and result.fun <= 0.105 and min(x[0] for x in guarded.calls) > 0


def hangs(x):
    time.sleep(1000 * (x[0] > 0.9))
    return x[0]


def crashes(x):
    return os._exit(1) if x[0] > 0.9 else x[0]


def raises(x):
    return float(x[0]) / int(x[0] <= 0.9)


@pytest.mark.parametrize(
    ("row", "keywords"),
    [
        (hangs, {"timeout": 1}),
        (crashes, {"timeout": 60}),
        (crashes, {"workers": 2, "catch": KeyError}),
        (raises, {"catch": ZeroDivisionError}),
    ],
)
def test_a_constraint_that_fails_at_a_known_point_fails_only_that(row, keywords):
    known = [([0.95], -1), ([0.21], 0.01), ([0.1], -2)]
    constraint = NonlinearConstraint(row, 0.2, 1)
    result = expmip.minimize(
        sum, [(0, 1)], constraints=constraint, known=known, maxfun=2, **keywords
    )
    assert (result.x[0], result.fun) == (0.21, 0.01)


def test_an_error_at_a_known_point_that_is_not_caught_reaches_the_caller():
    row = NonlinearConstraint(raises, 0.2, 1)
    with pytest.warns(UserWarning, match="raised"), pytest.raises(ZeroDivisionError):
        expmip.minimize(sum, [(0, 1)], constraints=row, known=[([0.95], 1)], maxfun=2)


def test_maxtime_ends_the_calls_at_known_points_and_the_best_went_first():
    row = logged(lambda x: time.sleep(0.05) or x[0])
    known = [([x], x) for x in np.linspace(1, 0, 1000)]
    with pytest.warns(UserWarning, match=r"9\d\d points of known are skipped.*maxtime"):
        result = expmip.minimize(
            sum, [(0, 1)], constraints=NonlinearConstraint(row, 0, 1), known=known, maxtime=0.2
        )
    assert result.fun == 0 and len(row.calls) < 20


def test_one_warning_says_how_many_known_points_are_skipped_and_why():
    known = [([7, 1], 0), ([-1, 1], 0), ([1.5, 1], 0), ([1, 1], -3)]
    with pytest.warns(UserWarning) as caught:
        expmip.minimize(gain, **GRID, known=known)
    (message,) = [str(each.message) for each in caught]
    assert "3 points" in message and "2 outside" in message and "1 with a fraction" in message
    assert caught[0].filename == __file__


def rugged(x):
    return np.sum(x**2 - 3 * np.cos(5 * x + 1))


@pytest.mark.parametrize("keywords", [{}, {"costly": True}, {"noisy": True}], ids=str)
@pytest.mark.parametrize("row", [None, lambda x: x[0]])
def test_going_on_twice_loses_nothing(tmp_path, keywords, row):
    a, b, c = (tmp_path / name for name in "abc")
    fun, rows = logged(rugged), [NonlinearConstraint(row, -4, 4)] if row else []
    call = {"fun": fun, "bounds": [(-5, 4)] * 2, "constraints": rows, **keywords}
    first = expmip.minimize(**call, maxfun=60, checkpoint=a)
    known = [a, ([1, 1], rugged(np.ones(2)))]
    second = expmip.minimize(**call, maxfun=20, known=known, checkpoint=b)
    written, count = b.read_bytes(), len(fun.calls)
    again = expmip.minimize(**call, maxfun=20, known=known, checkpoint=b)
    assert (again.fun, again.nfev, len(fun.calls)) == (second.fun, 20, count)
    assert b.read_bytes() == written
    points = {x.tobytes() for x in expmip.read_journal(b)[0]}
    assert points == {x.tobytes() for x in [*fun.calls, np.ones(2)]}
    third = expmip.minimize(**call, maxfun=5, known=b, checkpoint=c)
    fourth = expmip.minimize(**call, maxfun=5, checkpoint=b)
    assert third.fun <= second.fun <= first.fun
    if not keywords.get("noisy"):
        assert fourth.fun <= second.fun
        assert not points & {x.tobytes() for x in fun.calls[count:]}


def test_of_several_journals_a_success_outweighs_a_failure(tmp_path):
    a, b = tmp_path / "a", tmp_path / "b"
    expmip.minimize(lambda x: np.nan if x[1] == 5 else gain(x), **GRID, checkpoint=a)
    expmip.minimize(gain, **GRID | {"bounds": [(0, 5), (5, 5)]}, checkpoint=b)
    result = expmip.minimize(pytest.fail, **GRID, known=[a, str(b)])
    assert result.certified and (result.fun, result.nfev) == (-15, 0)


def test_a_journal_is_known_whatever_the_linear_constraints_on_a_logarithm(tmp_path):
    space = {"n": Integer(1, 9, log=True), "fixed": Real(1, 1)}
    odd = NonlinearConstraint(lambda p: p["n"] % 2, 1, 1)
    limits = [[], [LinearConstraint([1, 0], ub=6)], [LinearConstraint([[2, 0]] * 2, ub=[7, 99])]]
    for k, then in enumerate(limits):
        call = {"bounds": space, "constraints": [odd, *then], "checkpoint": tmp_path / str(k)}
        expmip.minimize(lambda p: -p["n"], **call)
        for now, best in zip(limits, [9, 5, 3], strict=True):
            known = call["checkpoint"]
            result = expmip.minimize(pytest.fail, space, constraints=[*now, odd], known=known)
            assert result.certified and result.x["n"] == best


def test_a_known_point_beyond_an_invented_bound_is_kept(tmp_path):
    (tmp_path / "m.nl").write_text(objective_only("o15 o0 v0 n-5e7"))
    model = expmip.read_nl(tmp_path / "m.nl")
    assert np.isinf(model.bounds.ub).all()
    assert expmip.solve(model, known=[([5e7, 0], 0)], maxfun=1).fun == 0
