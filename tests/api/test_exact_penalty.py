"""The general model, with sets W that are no lattice."""

import numpy as np
import pytest
from random_problems import Spy, Waves, grid
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]

POLISH = pytest.mark.parametrize("polish", [False, True])
RELAX = pytest.mark.parametrize("relax", [False, True])


def solve(fun, bounds, nearest, **keywords):
    def penalty(x, eps):
        return 7 + np.abs(x - nearest(x)).sum() / eps

    return expmip.exact_penalty(fun, bounds, penalty, nearest, **keywords)


def off_or_on(x):
    return np.where(x < 1, 0, np.maximum(x, 2))


def onto_circle(x):
    return x / np.hypot(*x) if x.any() else np.array([1.0, 0])


@pytest.mark.parametrize("seed", range(16))
def test_a_finite_set_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    fun, row, members = Spy(Waves(rng, 2)), Waves(rng, 2), rng.uniform(-5, 5, (30, 2))
    relax, polish, linear, nonlinear = (bool(seed >> bit & 1) for bit in range(4))
    allowed = (linear * (members.sum(axis=1) + 1) <= 0) & (nonlinear * (row(members) - 0.5) <= 0)
    best = members[allowed][fun.fun(members[allowed]).argmin()]
    result = solve(
        fun,
        [(-5, 5)] * 2,
        lambda x: members[np.square(members - x).sum(axis=1).argmin()],
        constraints=[LinearConstraint([1, 1], ub=-1, keep_feasible=seed % 3 == 0)] * linear
        + [NonlinearConstraint(row, -np.inf, 0.5)] * nonlinear,
        relax=relax,
        polish=polish,
        f_target=fun.fun(best),
    )
    assert result.success and result.x.tolist() == best.tolist()
    assert np.isin([record.z for record in result.trace], members).all()
    assert relax or np.isin(fun.points, members).all()
    assert len(np.unique(fun.points, axis=0)) == len(fun.calls) == result.nfev


@POLISH
@pytest.mark.parametrize("seed", range(4))
def test_semicontinuous_variables_match_a_fine_grid(seed, polish):
    fun = Waves(np.random.default_rng(seed), 3)
    best = fun(grid([np.r_[0, np.linspace(2, 5, 40)]] * 3)).min()
    result = solve(fun, [(0, 5)] * 3, off_or_on, polish=polish, f_target=best + 0.01)
    assert result.fun == fun(result.x) <= best + 0.01 and (off_or_on(result.x) == result.x).all()


@POLISH
@RELAX
def test_a_curve_onto_which_no_point_projects_exactly(relax, polish):
    fun = Spy(lambda x: 3 * x[0] - 4 * x[1])
    result = solve(fun, [(-1, 1)] * 2, onto_circle, relax=relax, polish=polish, maxfun=600)
    assert result.success and np.hypot(*result.x) == pytest.approx(1, abs=1e-15)
    assert result.fun == pytest.approx(-5, abs=1e-8 if polish else 1e-3)
    assert relax != np.allclose(np.hypot(*fun.points.T), 1)


def test_the_users_penalty_drives_step_2():
    seen = set()

    def penalty(x, eps):
        seen.add(eps)
        return np.abs(x - off_or_on(x)).sum() / eps

    result = expmip.exact_penalty(
        lambda x, a: np.abs(x - a).sum(),
        [(0, 5)] * 2,
        penalty,
        off_or_on,
        (0.8,),
        polish=False,
        maxfun=1500,
        options={"eps0": 1000},
    )
    first, last = result.trace[0], result.trace[-1]
    assert first.shrank == "eps" and first.x.tolist() != first.z.tolist()
    assert last.shrank == "delta" and last.x.tolist() == last.z.tolist() == [0, 0]
    assert seen == {record.eps for record in result.trace} and not result.certified


def test_x0_moves_onto_w():
    assert solve(np.sum, [(0, 5)] * 2, off_or_on, x0=[0.5, 1.5], maxfun=1).x.tolist() == [0, 2]


@pytest.mark.slow
def test_a_set_of_one_point_ends():
    assert solve(np.sum, [(0, 5)], lambda x: [3], relax=False).nfev == 1


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"nearest": lambda x: x + 9}, ValueError, r"outside the bounds: variable x\[0\]"),
        ({"nearest": lambda x: x * np.nan}, ValueError, "nearest returned nan"),
        ({"nearest": lambda x: x[0]}, ValueError, "nearest must return 2 numbers"),
        ({"nearest": lambda x: None}, TypeError, "nearest must return real numbers"),
        ({"nearest": lambda x: x if x[0] > 1 else {}["mine"]}, KeyError, "mine"),
        ({"penalty": lambda x, eps: np.nan}, ValueError, "penalty must be a number"),
        ({"penalty": lambda x, eps: x}, ValueError, "penalty must return one number"),
        ({"penalty": "log"}, TypeError, "penalty must be callable"),
        ({"bounds": [(0, 5), (0, None)]}, ValueError, r"must not be inf.*x\[1\]"),
        ({"integrality": True}, TypeError, "takes no 'integrality'"),
    ],
)
def test_bad_input(keywords, error, message):
    sound = {"bounds": [(0, 5)] * 2, "penalty": lambda x, eps: 0, "nearest": off_or_on}
    with pytest.raises(error, match=message):
        expmip.exact_penalty(np.sum, **sound | keywords)
