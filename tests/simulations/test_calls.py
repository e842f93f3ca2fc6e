"""The order of the calls at a point, and what each may return."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen
from simulations import by_ask_and_tell, logged, outcome

import expmip

pytestmark = pytest.mark.core
BOX = [(-2, 3), (-2, 3)]


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] - 2) ** 2


def rows(x):
    return np.array([x[0] ** 2 + x[1] ** 2, x[0], x[1]])


def separately(**keywords):
    return expmip.minimize(bowl, BOX, constraints=NonlinearConstraint(rows, -np.inf, 2), **keywords)


@pytest.mark.parametrize("upper", [2, [2, 2, 2]])
@pytest.mark.parametrize("keywords", [{}, {"workers": 2}, {"vectorized": True}])
def test_one_call_gives_everything(upper, keywords):
    told = NonlinearConstraint(None, -np.inf, upper)
    result = expmip.minimize(
        lambda x: (bowl(x), rows(x)), BOX, constraints=told, maxfun=100, **keywords
    )
    assert outcome(result) == outcome(separately(maxfun=100))
    assert result.x == pytest.approx([1, 1], abs=1e-5)


def test_one_call_serves_several_constraints_among_others():
    fun = logged(lambda x: (bowl(x), [x[0], x[1], x[0] + x[1]]))
    constraints = [
        NonlinearConstraint(None, -np.inf, [0.5, 9]),
        NonlinearConstraint(np.prod, -np.inf, 0.4),
        {"type": "ineq", "fun": None},
    ]
    result = expmip.minimize(fun, BOX, constraints=constraints, maxfun=300)
    assert result.x[0] <= 0.5 and result.x.prod() == pytest.approx(0.4, abs=1e-5)
    assert len(fun.calls) == result.nfev


@pytest.mark.parametrize(
    ("returned", "complaint"), [(1.0, "must be a pair"), ((1.0, [1, 2]), "2 constraint values")]
)
def test_one_call_must_return_a_pair_that_fits(returned, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        expmip.minimize(lambda x: returned, BOX, constraints=NonlinearConstraint(None, 0, [1] * 3))


@pytest.mark.parametrize("upper", [2, [2, 2, 2]])
@pytest.mark.parametrize(
    "fails", [lambda x: x[0] < 0, lambda x: x[0] < 0.8], ids=["later", "first"]
)
@pytest.mark.parametrize("together", [False, True])
def test_one_nan_fails_a_whole_vector(upper, fails, together, tmp_path):
    fun = logged(lambda x: np.nan if fails(x) else (bowl(x), rows(x)) if together else bowl(x))
    own = None if together else lambda x: np.nan if fails(x) else rows(x)
    problem = {
        "constraints": NonlinearConstraint(own, -np.inf, upper),
        "checkpoint": tmp_path / "j",
    }
    expmip.minimize(fun, BOX, maxfun=100, **problem)
    result = expmip.minimize(fun, BOX, maxfun=300, **problem)
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nfail == sum(map(fails, fun.calls)) > 0
    assert len(fun.calls) == result.nfev == 300


def test_one_nan_from_numba():
    numba = pytest.importorskip("numba")
    pair = numba.njit(lambda x: np.array([np.nan]) if x[0] < 0 else x.copy())
    result = expmip.minimize(
        bowl, BOX, constraints=NonlinearConstraint(pair, -9, [1, 1]), maxfun=300
    )
    assert result.x == pytest.approx([1, 1]) and result.nfail


@pytest.mark.parametrize("upper", [2, [2, 2, 2]])
@pytest.mark.parametrize("way", ["plain", "workers", "timeout", "told"])
def test_the_objective_goes_first_at_every_point(upper, way):
    stored = {}

    def fun(x):
        stored[x.tobytes()] = rows(x)
        return bowl(x)

    problem = {
        "constraints": NonlinearConstraint(lambda x: stored[x.tobytes()], -np.inf, upper),
        "maxfun": 60,
    }
    problem |= {"workers": {"workers": 2}, "timeout": {"timeout": 100}}.get(way, {})
    result = (by_ask_and_tell if way == "told" else expmip.minimize)(fun, BOX, **problem)
    assert outcome(result) == outcome(separately(maxfun=60))


@pytest.mark.parametrize("way", ["plain", "workers", "told"])
@pytest.mark.parametrize("centre", [0.5, -1.2], ids=["start inside", "start outside"])
def test_a_kept_constraint_guards_the_objective(way, centre):
    def disc(x):
        return np.sum((x - centre) ** 2)

    def fun(x):
        assert disc(x) <= 0.02
        return bowl(x)

    problem = {
        "constraints": NonlinearConstraint(disc, -np.inf, 0.02, keep_feasible=True),
        "maxfun": 80,
    }
    problem |= {"workers": 2} if way == "workers" else {}
    result = (by_ask_and_tell if way == "told" else expmip.minimize)(fun, BOX, **problem)
    assert result.x == pytest.approx([centre + 0.1] * 2, abs=1e-4)
    assert result.nfail == 0


def test_kept_and_other_constraints_with_integers():
    kept = NonlinearConstraint(
        lambda x: [x[0] * x[1], x[2] ** 2], -np.inf, [20, 2], keep_feasible=[1, 0]
    )
    fun = logged(lambda x: (-x[0] - 3 * np.sqrt(x[1]) - x[2], [x[0] + x[2]]))
    result = expmip.minimize(
        fun,
        [(1, 1000), (1, 1000), (0, 5)],
        integrality=[1, 0, 0],
        constraints=[
            kept,
            NonlinearConstraint(None, -np.inf, 9),
            LinearConstraint([0, 1, 0], ub=15),
        ],
        maxfun=500,
    )
    best = max(k + 3 * np.sqrt(min(20 / k, 15)) + min(2**0.5, 9 - k) for k in range(1, 10))
    assert result.fun == pytest.approx(-best, rel=1e-5)
    assert all(x[0] * x[1] <= 20 for x in fun.calls) and len(fun.calls) == result.nfev


def test_a_kept_constraint_that_nothing_meets():
    never = NonlinearConstraint(lambda x: x @ x, -np.inf, -1, keep_feasible=True)
    result = expmip.minimize(pytest.fail, [(0, 5)] * 2, integrality=True, constraints=never)
    assert not result.success and result.nfev == 0 and "keep_feasible" in result.message


@pytest.mark.parametrize("n", [5, 30])
def test_a_short_run_can_be_watched_and_stopped(n):
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result.nfev)

    result = expmip.minimize(rosen, [(-5, 5)] * n, maxfun=300, callback=watch)
    assert seen[0] <= 48 and len(seen) == result.nit >= 5
    stopped = expmip.minimize(rosen, [(-5, 5)] * n, maxfun=300, callback=lambda x: True)
    assert (stopped.status, stopped.nfev) == (4, seen[0])
    assert outcome(expmip.minimize(rosen, [(-5, 5)] * n, maxfun=300)) == outcome(result)


def test_rng_gives_an_independent_repeat():
    def points(**keywords):
        expmip.minimize(fun := logged(rosen), [(-5, 5)] * 3, maxfun=40, **keywords)
        return {x.tobytes() for x in fun.calls}

    assert points() == points(rng=None)
    assert points(rng=7) == points(seed=7) == points(rng=np.random.default_rng(7))
    assert len(points(rng=0) & points(rng=1)) < 10 > len(points(rng=0) & points())
    assert points(seed=np.random.RandomState(1)) != points()
    with pytest.raises(ValueError, match="rng"):
        points(rng="seven")


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        *[(name, "maxfun=") for name in ("maxiter", "popsize", "tol", "atol", "n_trials")],
        *[(name, "leave it out") for name in ("strategy", "mutation", "recombination", "updating")],
        ("init", "x0="),
        ("maxfn", "did you mean maxfun"),
    ],
)
def test_a_foreign_keyword_says_what_to_write(keyword, advice):
    with pytest.raises(TypeError, match=f"'{keyword}'.*{advice}"):
        expmip.minimize(bowl, BOX, **{keyword: 1})
    with pytest.raises(TypeError, match=advice):
        expmip.AskTell(BOX, **{keyword: 1})


@pytest.mark.parametrize("others", [[], [NonlinearConstraint(rows, -np.inf, 2)]])
def test_maxtime_ends_a_run_in_which_keep_feasible_refuses_every_point(others):
    gate = logged(lambda x: x[0])
    never = NonlinearConstraint(gate, 5, 6, keep_feasible=True)
    result = expmip.minimize(bowl, BOX, constraints=[never, *others], maxtime=1e-9)
    assert (result.status, result.nfev) == (2, 0) and len(gate.calls) < 10
    assert "keep_feasible" in result.message


def test_the_first_error_ends_as_a_sentence():
    result = expmip.minimize(lambda x: 1 / 0, [(0, 1)], integrality=True, catch=ZeroDivisionError)
    assert "division by zero. 2 points failed" in result.message


@pytest.mark.parametrize("upper", [2, [2, 2, 2]])
@pytest.mark.parametrize("failed", [(np.nan, []), (np.inf, np.inf), (np.inf, [np.inf])])
def test_a_failed_point_may_have_a_stand_in_for_its_constraint_values(failed, upper):
    def run(returned):
        limits = NonlinearConstraint(None, -np.inf, upper)
        return expmip.minimize(
            lambda x: returned if x[0] > 0 else (bowl(x), rows(x)),
            BOX,
            constraints=limits,
            maxfun=40,
        )

    assert outcome(run(failed)) == outcome(run(failed[0]))
