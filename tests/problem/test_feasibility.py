"""What counts as meeting a constraint: tiny rows, huge rows, rounding, and runs that end early."""

import numpy as np
import pytest
from random_problems import grid, lattice
from scipy.optimize import LinearConstraint, NonlinearConstraint
from slow_cases import quick_only

import expmip
from expcore._evaluation._evaluator import drop_rounding, finest_change, sampled_scale

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf
WAYS = [{}, {"polish": False}, {"relax": False}, {"method": "abb"}]
EACH_WAY = pytest.mark.parametrize("way", quick_only([WAYS[0], WAYS[-1]], WAYS), ids=str)


def in_series(c):
    return c[0] * c[1] / (c[0] + c[1])


def capacitors(unit, **keywords):
    values = np.array([1, 2.2, 4.7]) * unit
    return expmip.minimize(
        lambda c: c[0] / unit,
        [(None, None)] * 2,
        discrete={0: values, 1: values},
        constraints=NonlinearConstraint(in_series, 2 * unit, INF),
        **keywords,
    )


@EACH_WAY
@pytest.mark.parametrize("unit", [1e-30, 1e-15, 1e-12, 2.0**-40, 1, 1e12])
def test_a_row_with_tiny_values_is_not_met_for_free(unit, way):
    result = capacitors(unit, **way)
    assert result.certified and result.x.tolist() == [4.7 * unit] * 2


@EACH_WAY
@pytest.mark.parametrize(
    "limit", [{"maxfun": 1}, {"maxfun": 3}, {"maxtime": 0}, {"f_target": 3}], ids=str
)
def test_tolerances_are_settled_however_early_the_run_ends(limit, way):
    result = capacitors(1e-12, **limit, **way)
    assert result.success == (in_series(result.x) >= 2e-12) and result.status != 3


def test_intermediate_results_are_judged_as_the_last_is():
    seen = []
    capacitors(1e-12, callback=lambda intermediate_result: seen.append(intermediate_result))
    row = NonlinearConstraint(lambda x: 1e-12 * (x[0] - 0.9), 0, INF)
    with expmip.AskTell([(0, 1)], constraints=row, maxfun=30) as search:
        while not search.done:
            points = search.ask()
            search.tell(points, points[:, 0])
            assert search.result().success == (search.result().x[0] > 0.9 - 1e-5)
    assert seen and all(result.success == (in_series(result.x) >= 2e-12) for result in seen)


@EACH_WAY
@pytest.mark.parametrize("scale", [1e-18, 2.0**-50, 1e-12, 1e-3, 1e12])
@pytest.mark.parametrize("row", [lambda x: x[0] - x[1] - 1, lambda x: x[0] * x[1] - 6])
def test_a_small_equality_on_a_lattice_is_not_taken_for_noise(row, scale, way):
    rows = NonlinearConstraint(lambda x: scale * row(x), 0, 0)
    result = expmip.minimize(np.sum, [(1, 4)] * 2, integrality=True, constraints=rows, **way)
    assert result.certified and result.fun == min(
        sum(x) for x in lattice([(1, 4)] * 2) if not row(x)
    )


@EACH_WAY
@pytest.mark.parametrize(
    ("row", "least"),
    [
        (NonlinearConstraint(lambda x: np.exp(-x[0]), -INF, 1e-40), 93),
        (NonlinearConstraint(lambda x: np.exp(-x[0]) - 1e-30, -INF, 0), 70),
        (NonlinearConstraint(lambda x: 1e-12 * np.maximum(3 - x[0], 0), -INF, 0), 3),
        (NonlinearConstraint(lambda x: np.exp(x[0]) - 5, 0, INF), 2),
    ],
)
def test_rows_that_span_many_orders(row, least, way):
    result = expmip.minimize(np.sum, [(0, 100)], integrality=True, constraints=row, **way)
    assert result.certified and result.fun == least


@pytest.mark.parametrize(
    ("bounds", "row"),
    [((0, 1), (1e-9, INF)), ((0, 1), (1e-9, 1e-9)), ((1, 1 + 1e-8), (1 + 5e-9, INF))],
)
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("method", ["direct", "abb"])
def test_a_small_bound_or_range_sets_the_tolerance(bounds, row, linear, method):
    rows = LinearConstraint([1], *row) if linear else NonlinearConstraint(lambda x: x[0], *row)
    result = expmip.minimize(
        np.sum, [bounds], constraints=rows, x0=bounds[:1], maxfun=200, method=method
    )
    assert result.success and result.fun > row[0] - 2e-11


def distance(x):
    return ((x - [1, 4, 1]) ** 2).sum()


NOISE = [
    lambda x: (x / x.sum()).sum() - 1,
    lambda x: np.sqrt(x.prod() + 1) ** 2 - x.prod() - 1,
    lambda x: np.exp(np.log(x[1] + 6)) - x[1] - 6,
    lambda x: 0.1 * x.sum() - x.sum() / 10,
]


@EACH_WAY
@pytest.mark.parametrize("row", NOISE)
def test_a_row_that_is_all_rounding_excludes_no_point(row, way):
    assert row(np.array([1.0, 4, 1])) != 0
    rows = NonlinearConstraint(row, 0, 0)
    result = expmip.minimize(distance, [(1, 6)] * 3, integrality=True, constraints=rows, **way)
    assert result.certified and result.fun == 0


@EACH_WAY
@pytest.mark.parametrize(
    "row",
    [
        lambda x: 1e-7 * NOISE[0](x),
        lambda x: 1e3 * NOISE[0](x),
        lambda x: 1e12 * NOISE[3](x),
        lambda x: 1e12 * (0.1 * x[0] + 0.1 * x[1] + 0.1 * x[2] - 0.6 + 0.1 * x[0] + 0.2 - 0.3),
    ],
)
def test_rounding_that_is_scaled_is_measured_or_else_prevents_the_proof(row, way):
    assert row(np.array([1.0, 4, 1])) != 0
    rows = NonlinearConstraint(row, 0, 0)
    result = expmip.minimize(distance, [(1, 6)] * 3, integrality=True, constraints=rows, **way)
    if way.get("relax", True):
        assert result.certified and result.fun == 0
    else:
        assert result.dual_bound <= 0 and (result.fun == 0 or "rounding" in result.message)


@EACH_WAY
@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("first", [2.4e9, -7e11, 1e-3])
@pytest.mark.parametrize("index", [0, 3, 6])
def test_a_row_finds_its_value_in_a_list_far_from_zero(index, first, kept, way):
    values = first + 0.1 * np.arange(7)
    row = LinearConstraint([1], values[index], values[index], keep_feasible=kept)
    result = expmip.minimize(np.sum, [(None, None)], discrete={0: values}, constraints=row, **way)
    assert result.certified and result.x[0] == values[index]


@EACH_WAY
@pytest.mark.parametrize("limit", [2e9, 2e12, 2e14])
@pytest.mark.parametrize("linear", [False, True])
def test_a_unit_past_a_large_bound_is_a_violation(linear, limit, way):
    result = expmip.minimize(
        lambda x: -x[0],
        [(None, None)],
        discrete={0: [limit / 2, limit + 1, 2.5 * limit]},
        constraints=LinearConstraint([1], ub=limit)
        if linear
        else NonlinearConstraint(lambda x: x[0], -INF, limit),
        **way,
    )
    assert result.certified and result.x[0] == limit / 2


@EACH_WAY
@pytest.mark.parametrize("first", [2e14, -2e15])
@pytest.mark.parametrize("weight", [1, 0.5, None])
def test_large_integers_meet_an_equality_exactly(weight, first, way):
    result = expmip.minimize(
        lambda x: (x[0] - first) + (x[1] - first),
        [(first, first + 5)] * 2,
        integrality=True,
        constraints=NonlinearConstraint(lambda x: x[0] - x[1], 1, 1)
        if weight is None
        else LinearConstraint([weight, -weight], weight, weight),
        **way,
    )
    assert result.certified and (result.x - first).tolist() == [1, 0]


@EACH_WAY
def test_a_large_coefficient_does_not_hide_a_small_one(way):
    row = LinearConstraint([1e9, 1], ub=2e9)
    result = expmip.minimize(
        lambda x: -9 * x[0] - x[1], [(0, 3)] * 2, integrality=True, constraints=row, **way
    )
    assert result.certified and result.x.tolist() == [2, 0]


@EACH_WAY
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12, 1e17])
def test_decimal_coefficients_lose_no_point_to_rounding(scale, way):
    row = LinearConstraint(np.array([0.1, 0.2]) * scale, *[(0.1 + 0.7 - 0.5) * scale] * 2)
    result = expmip.minimize(np.sum, [(0, 3)] * 2, integrality=True, constraints=row, **way)
    assert result.certified and result.x.tolist() == [1, 1]


@pytest.mark.parametrize("way", [*WAYS[:3], {"lipschitz": 0.5 + 2**0.5}], ids=str)
def test_a_proof_counts_the_points_that_failed(way):
    failed = set()

    def fun(x):
        if x[0] < 2:
            failed.add(tuple(x))
            return np.nan
        return x.sum()

    result = expmip.minimize(fun, [(0, 5)] * 2, integrality=True, **way)
    count = len(failed & set(map(tuple, grid([range(6)] * 2))))
    assert result.certified and f"{count} points failed" in result.message


def test_points_refused_by_a_kept_row_are_no_failures():
    row = LinearConstraint([1, 1], lb=3, keep_feasible=True)
    result = expmip.minimize(np.sum, [(0, 5)] * 2, integrality=True, constraints=row)
    assert result.message == "The point is proved optimal."


@pytest.mark.parametrize("method", ["direct", "abb"])
def test_coarse_listed_values_are_not_taken_for_rounding_in_the_row(method):
    row = NonlinearConstraint(lambda x: 4 * (x[0] - 1e11) + 2e-4 * x[1], 4, 4)
    lists = {0: [1e11, 1e11 + 1, 1e11 + 2], 1: [0, 1]}
    result = expmip.minimize(
        lambda x: -x[1], [(None, None)] * 2, discrete=lists, constraints=row, method=method
    )
    assert result.certified and result.fun == 0


DECADES = np.outer(10.0 ** np.arange(-12, -3), [1, 2.2, 4.7]).ravel()


@EACH_WAY
@pytest.mark.parametrize(
    ("row", "holds"),
    [
        (LinearConstraint([1, 1], 1e-10), lambda a, b: a + b >= 1e-10),
        (LinearConstraint([1, -3], 0), lambda a, b: a >= 3 * b),
        (
            NonlinearConstraint(lambda c: c[0] * c[1] - 4.6e-22, 0, INF),
            lambda a, b: a * b > 4.6e-22,
        ),
        (NonlinearConstraint(lambda c: c[0] + c[1] - 56e-12, 0, INF), lambda a, b: a + b > 56e-12),
    ],
)
def test_a_list_that_spans_decades_is_judged_by_its_small_steps(row, holds, way):
    lists = dict.fromkeys([0, 1], DECADES)
    result = expmip.minimize(
        lambda c: 1e12 * c.sum(), [(None, None)] * 2, discrete=lists, constraints=row, **way
    )
    least = min(a + b for a, b in grid([DECADES] * 2) if holds(a, b))
    assert result.certified and result.fun == pytest.approx(1e12 * least)


@EACH_WAY
@pytest.mark.parametrize(
    ("row", "best"),
    [
        (lambda x: np.sin(np.pi * x.sum()), [1, 4, 1]),
        (lambda x: np.exp(np.log(x).sum()) - x.prod(), [4, 6, 6]),
        (lambda x: (273.15 + 0.1 * x[0]) - 273.15 - 0.1 * x[0], [4, 1, 1]),
    ],
)
def test_rounding_of_any_shape_gives_no_false_proof(row, best, way):
    result = expmip.minimize(
        lambda x: ((x - best) ** 2).sum(),
        [(1, 6)] * 3,
        integrality=True,
        constraints=NonlinearConstraint(row, 0, 0),
        **way,
    )
    assert result.dual_bound <= 0
    assert (result.certified and result.fun == 0) or not way.get("relax", True)


@pytest.mark.parametrize("way", [*WAYS, {"relax": False, "polish": False}], ids=str)
def test_real_misses_at_powers_of_two_are_no_rounding(way):
    lists = dict.fromkeys([0, 1], 2.0**-50 * np.array([1, 2, 4]))
    row = NonlinearConstraint(lambda c: np.minimum(c[0], c[1]) - 2.0**-49, 0, INF)
    result = expmip.minimize(
        lambda c: 2.0**50 * c.sum(), [(None, None)] * 2, discrete=lists, constraints=row, **way
    )
    assert result.certified and result.fun == 4


@EACH_WAY
def test_on_a_lattice_a_large_bound_is_no_excuse(way):
    row = NonlinearConstraint(lambda x: x[0], -INF, 2e12)
    lists = {0: [1e12 + 0.5, 2e12 + 1, 5e12]}
    result = expmip.minimize(lambda x: -x[0], [(0, INF)], discrete=lists, constraints=row, **way)
    assert result.certified and result.x[0] == 1e12 + 0.5


@EACH_WAY
def test_whole_terms_beyond_the_doubles_are_summed_exactly(way):
    result = expmip.minimize(
        lambda x: x[0] - x[1],
        [(4e15, 4e15 + 5)] * 2,
        integrality=True,
        constraints=LinearConstraint([3, -3], 3, 3),
        **way,
    )
    assert result.certified and result.fun == 1


@pytest.mark.parametrize("band", [1e-11, 1e-12])
def test_a_narrow_band_may_stand_for_an_equality(band):
    row = NonlinearConstraint(lambda x: abs(x @ x - 1.2345), -INF, band)
    result = expmip.minimize(lambda x: x @ [1, 2], [(-3, 3)] * 2, constraints=row, maxfun=1500)
    assert result.success and result.fun == pytest.approx(-np.sqrt(5 * 1.2345), rel=1e-3)


def test_rounding_in_the_samples_does_not_shrink_a_tolerance():
    """The row is 0 wherever its unit is off, but for rounding of many sizes."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=40) * 10 ** rng.uniform(-20, -13, 40)
    samples, work = np.r_[noise, rng.normal(size=24)], np.empty(64)
    drop_rounding(samples, 0, work)
    assert sampled_scale(samples, np.ones(64), 64, 0, 0, 0, 0, work) > 0.1
    assert finest_change(samples, 0, work) > 1e-3
    decades = 10.0 ** np.arange(-24, 0)
    drop_rounding(cleaned := decades.copy(), 0, work)
    assert (cleaned == decades).all()
