"""The six ways in which EXP-MIP fails if coded as printed. docs/method.md has the remedies."""

import numpy as np
import pytest
from random_problems import Spy, Waves
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
from expcore._domain._target import Lattice, PenaltyKind

pytestmark = pytest.mark.core

WAVES = Waves(np.random.default_rng(1), 3)
MIXED = {"bounds": [(0, 30), (0, 30), (-1, 1)], "integrality": [1, 1, 0], "polish": False}


@pytest.mark.parametrize(
    "row", [LinearConstraint([1, 0], ub=0.6), NonlinearConstraint(lambda x: x[0], -np.inf, 0.6)]
)
def test_the_rounded_point_can_leave_c(row):
    result = expmip.minimize(
        lambda x: x[1] ** 2 - 100 * x[0],
        [(0, 1), (-1, 2)],
        integrality=[1, 0],
        constraints=row,
        penalty="log",
        polish=False,
        maxfun=1000,
        options={"eps0": 1},
    )
    assert result.success and result.x[0] == result.trace[-1].x[0] == 0


def test_the_log_barrier_is_low():
    result = expmip.minimize(
        lambda x: 1e6 * (x[0] - 0.4) ** 2 + x[1] ** 2,
        [(0, 1), (-1, 2)],
        integrality=[1, 0],
        penalty="log",
        polish=False,
        relax=True,
        maxfun=2000,
    )
    assert result.trace[0].x[0] == 0.5  # the relaxation does draw Step 1 at first
    assert result.x[0] == result.trace[-1].x[0] == 0


@pytest.mark.parametrize("penalty", ["power", "log"])
def test_f_is_measured_in_its_own_units(penalty):
    plain, scaled = Spy(WAVES), Spy(lambda x: 2.0**40 * WAVES(x))
    for fun in plain, scaled:
        expmip.minimize(fun, **MIXED, penalty=penalty, maxfun=500)
    assert np.array_equal(plain.points, scaled.points)


def test_the_penalty_has_no_constant_part():
    target, eps, tiny = Lattice(np.ones(2, bool), PenaltyKind.POWER), 1e-6, 1e-30
    assert target.penalty_at(np.array([3.0, 0]), eps) == 0
    slope = 0.5 * eps**-1.5  # of (25) at an integer; as printed, its constant 1e3 hides this
    assert target.penalty_at(np.array([3.0, tiny]), eps) == pytest.approx(slope * tiny, 1e-9, 0)


@pytest.mark.parametrize("relax", [False, True])
def test_centres_miss_integers_and_bounds(relax):
    signs = np.array([1, -1] * 5)
    bounds = [(0, 1)] * 8 + [(0, 1000)] * 2
    result = expmip.minimize(
        lambda x: signs @ (x / np.array(bounds)[:, 1]),
        bounds,
        integrality=True,
        polish=False,
        relax=relax,
        maxfun=2000,
    )
    assert result.x.tolist() == [0, 1] * 4 + [0, 1000]


def test_a_new_subproblem_repeats_no_evaluation():
    fun = Spy(lambda x: ((x - [0.45, 0.55, 0.1]) ** 2).sum())
    result = expmip.minimize(
        fun, **MIXED | {"bounds": [(0, 1)] * 3}, maxfun=2000, options={"eps0": 1e8}
    )
    assert len({record.eps for record in result.trace}) > 3
    assert len(np.unique(fun.points, axis=0)) == len(fun.calls) == 2000


def test_a_small_delta_is_no_proof():
    result = expmip.minimize(WAVES, **MIXED, maxfun=2000, options={"delta0": 1e-12})
    assert not result.certified and result.dual_bound == -np.inf and result.nfev == 2000
