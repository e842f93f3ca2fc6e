"""Bounds and proofs from ``lipschitz=``."""

import numpy as np
import pytest
from made_of import minimize_of
from random_problems import Spy, Waves, grid, integer_box, lattice
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import seeds

import expmip
from expmip._api._parts import Parts
from expmip._base._status import Status
from expmip._problem._reading import ModelFacts

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]

POLISH = pytest.mark.parametrize("polish", [False, True])
EXACT = {"gap_abs": 0, "gap_rel": 0}


@pytest.mark.parametrize("seed", seeds(32, quick=8))
def test_the_bound_is_valid_wherever_a_run_stops(seed):
    rng = np.random.default_rng(seed)
    waves, row, bounds = Waves(rng, 3, 0.4), Waves(rng, 3), integer_box(rng, 3, 12)
    failing, linear, nonlinear, listed, mixed, euclidean, polish, relax = rng.random(8) < 0.5
    axes = [np.arange(low, high + 1.0) for low, high in bounds]
    axes[0] = rng.uniform(*bounds[0], 9) if listed else axes[0]
    axes[2] = np.linspace(*bounds[2], 300) if mixed else axes[2]
    points, normal = grid(axes), rng.normal(size=3)
    limit = np.median(points @ normal)

    def fun(x):
        return np.where(failing & (np.sin(x.sum(axis=-1)) > 0.5), np.nan, waves(x))

    allowed = (linear * (points @ normal - limit) <= 0) & (nonlinear * (row(points) - 0.5) <= 0)
    best = np.nanmin(fun(points[allowed]), initial=np.inf)
    bounds_seen = []
    for maxfun in 1, 2, 4, int(rng.integers(5, 60)), 300 if mixed else 9999:
        result = expmip.minimize(
            fun,
            bounds,
            integrality=[not listed, True, not mixed],
            discrete={0: axes[0]} if listed else None,
            constraints=[LinearConstraint(normal, ub=limit, keep_feasible=seed % 2)] * int(linear)
            + [NonlinearConstraint(row, -np.inf, 0.5)] * int(nonlinear),
            lipschitz=waves.slope if euclidean else waves.slopes,
            polish=polish,
            relax=relax,
            maxfun=maxfun,
            options=EXACT,
        )
        bounds_seen += [result.dual_bound, *(record.dual_bound for record in result.trace)]
    assert max(bounds_seen) <= best + 1e-12
    assert mixed or (result.certified and result.fun == pytest.approx(best, abs=1e-12))


@POLISH
@pytest.mark.parametrize("seed", range(4))
def test_a_lattice_is_proved_from_a_small_part_of_it(seed, polish):
    waves, bounds = Waves(np.random.default_rng(seed), 3, 0.1), [(0, 40)] * 3
    result = expmip.minimize(
        waves, bounds, integrality=True, lipschitz=waves.slopes, polish=polish, options=EXACT
    )
    assert result.certified and result.fun == pytest.approx(waves(lattice(bounds)).min(), abs=1e-12)
    assert result.nfev < 41**3 / 20


@POLISH
@pytest.mark.slow
def test_a_hidden_well_is_found_and_proved(polish):
    def fun(x):
        return min(0.01 * abs(x[0] - 5) + 0.1 * x[1], 40 * np.hypot(x[0] - 87.3, x[1] - 3) - 1)

    result = expmip.minimize(
        fun, [(0, 120), (0, 4)], integrality=[0, 1], lipschitz=40, polish=polish, maxfun=10**5
    )
    assert result.status == Status.OPTIMAL and result.x == pytest.approx([87.3, 3], abs=1e-5)
    assert -1 - 1e-4 <= result.dual_bound <= -1


def test_sides_along_which_f_hardly_changes_are_left_long():
    slopes = np.array([5, 0, 1e-6, 1e-9])
    bounds = [(0, 1), (0, 1), (0, 1), (0, 1e3)]
    result = expmip.minimize(
        lambda x: 1 + slopes @ np.abs(x - 0.3), bounds, lipschitz=slopes, polish=False
    )
    assert result.certified and result.nfev < 200


def test_no_slope_beyond_the_constant_is_considered():
    # The middle third can still beat the incumbent, and DIRECT always cuts a largest
    # rectangle. But at slope 1 those near the tip promise more.
    def fun(x):
        return max(-1.0, min(0.0, 0.99 * abs(x[0] - 1 / 7) - 0.16))

    known, unknown = Spy(fun), Spy(fun)
    expmip.minimize(known, [(0, 1)], lipschitz=1, polish=False, maxfun=9)
    expmip.minimize(unknown, [(0, 1)], polish=False, maxfun=9)
    assert (known.points[3:] < 1 / 3).all() and not (unknown.points[3:] < 1 / 3).all()


@POLISH
def test_linear_rows_take_part_in_the_proof(polish):
    result = expmip.minimize(
        lambda x: -x[0] - 2 * x[1],
        [(0, 9), (0, 9)],
        integrality=[0, 1],
        constraints=LinearConstraint([1, 3], ub=10.5),
        lipschitz=[1, 2],
        polish=polish,
    )
    assert (
        result.certified and result.dual_bound <= -9.5 and result.fun == pytest.approx(-9.5, 1e-4)
    )


def test_an_infeasible_valley_does_not_starve_the_rest():
    def fun(x):
        return min(5 * abs(x[0] - 0.1) - 3, 0.2, 20 * abs(x[0] - 0.93) - 0.5)

    row = NonlinearConstraint(lambda x: min(0.8 - x[0], 1e-3 + abs(x[0] - 0.1)), -np.inf, 0)
    result = expmip.minimize(fun, [(0, 1)], constraints=row, lipschitz=20, polish=False, maxfun=600)
    assert result.fun < -0.49 and result.dual_bound <= -0.5 and not result.certified


def test_a_maximum_gets_an_upper_bound():
    maximised = ModelFacts((np.zeros(1), np.ones(1)), (), (), (), (), True, False, False)

    def solve(maxfun):
        return minimize_of(
            Parts(model=maximised),
            lambda x: abs(x[0] - 0.3) - 5,
            [(0, 1)],
            lipschitz=1,
            polish=False,
            maxfun=maxfun,
        )

    assert solve(20).fun < 5 <= solve(20).dual_bound < np.inf
    assert solve(999).certified and solve(999).dual_bound >= 5


@POLISH
@pytest.mark.parametrize("integer", [False, True])
def test_a_refuted_constant_brings_the_discarded_rectangles_back(integer, polish):
    def fun(x):  # gentle, but for a notch in the low end and a well in the high end
        return (
            x[0] / 100 - 3 * max(0, 1 - abs(x[0] - 12) / 4) - 20 * max(0, 1 - abs(x[0] - 290) / 3)
        )

    with pytest.warns(RuntimeWarning, match="lipschitz is too small") as caught:
        result = expmip.minimize(
            fun,
            [(0, 300)],
            integrality=integer,
            lipschitz=0.02,
            polish=polish,
            maxfun=6000,
            relax=True,
        )
    assert len(caught) == 1 and "lipschitz is too small" in result.message
    assert result.x == pytest.approx(290, abs=0.01)
    assert (result.certified, result.dual_bound) == (
        (True, result.fun) if integer else (False, -np.inf)
    )


@pytest.mark.parametrize("slopes", [0, [0, 0], [9, 0], 0.5])
@pytest.mark.parametrize("maxfun", [8, 500])
def test_a_refutation_in_the_last_batch_counts_too(slopes, maxfun):
    with pytest.warns(RuntimeWarning, match="too small"):
        result = expmip.minimize(
            np.sum, [(0, 1)] * 2, x0=[0.5, 0.9], lipschitz=slopes, maxfun=maxfun
        )
    assert result.dual_bound == -np.inf and (maxfun == 8 or result.fun < 0.01)


@POLISH
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e7)])
def test_an_exact_constant_is_not_refuted_by_rounding(scale, shift, polish):
    result = expmip.minimize(
        lambda x: scale * np.hypot(*(x - [1000.3, 0.1])) + shift,
        [(1000, 1001), (-1, 1)],
        lipschitz=scale,
        polish=polish,
        maxfun=2000,
        options=EXACT,
    )
    assert shift - 1e-3 * scale < result.dual_bound <= shift


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lipschitz": -1}, "not negative, but is -1"),
        ({"lipschitz": np.inf}, "must be finite"),
        ({"lipschitz": [1, np.nan]}, r"nan for variable x\[1\]"),
        ({"lipschitz": [1]}, r"x\[1\] has no entry in lipschitz"),
        ({"lipschitz": "steep"}, "real numbers"),
        ({"lipschitz": 1, "method": "abb"}, "method='direct'"),
    ],
)
def test_bad_constants_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        expmip.minimize(np.sum, [(0, 1)] * 2, **keywords)
