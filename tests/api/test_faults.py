"""Hostile objectives and awkward bounds, through `direct` and `minimize`."""

import decimal
import fractions

import numpy as np
import pytest
from random_problems import Spy
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import expmip
from expmip._base._status import Status

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]

SQUARE = [(-1, 2)] * 2
POLISH = pytest.mark.parametrize("polish", [False, True])


@pytest.fixture(params=["direct", "direct-l", "minimize", "polished"])
def solve(request):
    def run(fun, bounds, maxfun=600, **keywords):
        if request.param.startswith("direct"):
            biased = request.param == "direct-l"
            return expmip.direct(fun, bounds, maxfun=maxfun, locally_biased=biased, **keywords)
        polish = request.param == "polished"
        return expmip.minimize(fun, bounds, maxfun=maxfun, polish=polish, **keywords)

    return run


def bowl(x):
    return ((x - 0.3) ** 2).sum()


def overflowing(x):
    with np.errstate(over="ignore"):
        return np.exp(x @ x)


def test_an_objective_that_overflows_nearly_everywhere(solve):
    assert solve(overflowing, [(-900, 1000)] * 2, 10_000).fun == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_the_centre_and_most_of_the_box_fail(solve, failure):
    result = solve(lambda x: bowl(x + 1) if x.max() < -0.5 else failure, SQUARE, 1500)
    assert result.x == pytest.approx([-0.7, -0.7], abs=0.02)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_every_point_fails(solve, failure):
    result = solve(lambda x: failure, SQUARE)
    assert not result.success and not result.fun < np.inf
    assert "no value was finite" in result.message or "Every point failed" in result.message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1.79e308 * (bowl(x) / 3 - 1),
        lambda x: 1e308 + 1e307 * bowl(x),
        lambda x: 1.79e308 if x[0] > 0.4 else bowl(x),
        lambda x: 1e-305 * bowl(x),
    ],
)
def test_values_at_the_ends_of_the_doubles(solve, fun):
    result = solve(fun, SQUARE)
    assert result.x == pytest.approx([0.3, 0.3], abs=0.03) and result.fun == fun(result.x)


def test_minus_infinity_is_the_answer(solve):
    result = solve(lambda x: -np.inf if x[0] > 1 else bowl(x), SQUARE)
    assert result.fun == -np.inf and result.x[0] > 1 and not result.get("certified")


def test_a_constant(solve):
    fun = Spy(lambda x: 7.0)
    assert solve(fun, SQUARE).fun == 7
    assert np.histogram2d(*fun.points.T, 3, SQUARE)[0].all()


def test_noise(solve):
    rng = np.random.default_rng(0)
    result = solve(lambda x: bowl(x) + 1e-3 * rng.normal(), SQUARE)
    assert result.x == pytest.approx([0.3, 0.3], abs=0.1)


@POLISH
def test_a_start_that_fails(polish):
    result = expmip.minimize(
        lambda x: np.nan if x[0] > 1 else bowl(x), SQUARE, x0=[2, 2], polish=polish, maxfun=600
    )
    assert result.success and result.fun < 1e-3


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (0.1, 0.3),
        (0, 1e-300),
        (0, 1e-320),
        (-1e300, 0),
        (-1.79e308, 1.79e308),
        (1e15, 1e15 + 1),
        (1, np.nextafter(1, 2)),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_points_stay_within_awkward_bounds(solve, low, high, sign):
    reach = max(abs(low), abs(high))
    fun = Spy(lambda x: sign * ((x - (low if low > 0 else 0)) / reach).sum())
    result = solve(fun, [(low, high)] * 2, 400)
    assert low <= fun.points.min() and fun.points.max() <= high
    miss = np.abs(result.x / reach - (low if sign > 0 else high) / reach).max()
    assert miss <= 0.01 * (high / reach - low / reach) + 1e-15


@POLISH
@pytest.mark.parametrize("relax", [False, True])
@pytest.mark.parametrize(
    ("low", "high", "best"),
    [
        (0, 2**40, 2**35 + 1),
        (1 - 2**53, 2**53 - 1, 2**52 + 12345),
        (2**53 - 9, 2**53 - 1, 2**53 - 2),
    ],
)
def test_wide_integer_ranges(low, high, best, relax, polish):
    result = expmip.minimize(
        lambda x: abs(x[0] - best),
        [(low, high)],
        integrality=1,
        relax=relax,
        polish=polish,
        f_target=0,
    )
    assert abs(result.x[0] - best) <= (0 if polish else 5e-13 * (high - low))  # as fine as δ gets


def test_fixed_variables(solve):
    fun = Spy(bowl)
    result = solve(fun, [(0.1, 0.1), (-1, 2), (5, 5)])
    assert (fun.points[:, ::2] == [0.1, 5]).all() and result.x[1] == pytest.approx(0.3, abs=0.02)
    result = solve(bowl, [(0.1, 0.1), (5, 5)])
    assert (result.x.tolist(), result.nfev, result.success) == ([0.1, 5], 1, True)


@pytest.mark.parametrize(
    "bounds",
    [
        [[-1, 2], [-1, 2]],
        np.array(SQUARE, np.int8),
        np.array(SQUARE, np.float32),
        np.array(SQUARE, ">f8"),
        np.array([[2.0, 9, -1]] * 4)[::2, ::-2],
        Bounds([-1, -1], 2),
        Bounds(np.full(4, -1, np.float32)[::2], np.broadcast_to(2, 2)),
    ],
)
def test_forms_of_bounds(solve, bounds):
    assert solve(bowl, bounds, 50).x.tolist() == solve(bowl, SQUARE, 50).x.tolist()


def test_bounds_from_pandas(solve):
    table = pytest.importorskip("pandas").DataFrame(SQUARE, index=[7, 3], columns=["low", "high"])
    for bounds in table, Bounds(table.low, table.high), zip(table.low, table.high, strict=True):
        assert solve(bowl, bounds, 50).x.tolist() == solve(bowl, SQUARE, 50).x.tolist()


@pytest.mark.parametrize(
    "pair",
    [
        (2, 1),
        (np.nan, 1),
        (0, np.inf),
        (None, 1),
        (np.inf, np.inf),
        (0, 1, 2),
        3,
        (0, "a"),
        (0, np.complex128(1j)),
    ],
)
def test_bad_bounds_name_their_variable(solve, pair):
    with pytest.raises(ValueError, match=r"variable x\[1\]"):
        solve(bowl, [(0, 1), pair])


@pytest.mark.parametrize("n", [0, 100_001])
def test_the_limit_on_variables(solve, n):
    with pytest.raises(ValueError, match="1 to 100000 variables"):
        solve(bowl, np.tile([0.0, 1.0], (n, 1)))


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        np.atleast_2d,
        lambda v: [v],
        np.float32,
        np.longdouble,
        np.uint8,
        int,
        bool,
        np.bool_,
        fractions.Fraction,
        decimal.Decimal,
    ],
)
def test_return_values_that_are_accepted(solve, wrap):
    result = solve(lambda x: wrap(float(x[0] < 1)), SQUARE, 50)
    assert type(result.fun) is float and result.fun == 0


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (None, TypeError),
        (1j, TypeError),
        (np.complex128(1), TypeError),
        (np.array([np.complex128(1j)], object), TypeError),
        ("1.5", TypeError),
        ([1, [2]], TypeError),
        (np.ones(2), ValueError),
        ([], ValueError),
    ],
)
def test_return_values_that_are_refused(solve, value, error):
    with pytest.raises(error, match="the objective must return"):
        solve(lambda x: value, SQUARE)


def test_an_integer_too_large_for_a_double_is_infinite(solve):
    assert solve(lambda x: 10**400 if x[0] > 0.4 else bowl(x), SQUARE).fun < 1e-3


def test_the_objective_may_keep_and_change_its_argument(solve):
    kept = []

    def vandal(x):
        value = bowl(x)
        x[:] = len(kept)
        kept.append(x)
        return value

    assert solve(vandal, SQUARE, 200).x.tolist() == solve(bowl, SQUARE, 200).x.tolist()
    assert [x[0] for x in kept] == list(range(len(kept)))


def raising(error, after):
    def fun(x):
        if len(spy.calls) > after:
            raise error
        return bowl(x)

    spy = Spy(fun)
    return spy


@pytest.mark.parametrize(
    "kind",
    [
        ValueError,
        StopIteration,
        KeyboardInterrupt,
        MemoryError,
        GeneratorExit,
        FloatingPointError,
        np.linalg.LinAlgError,
    ],
)
@pytest.mark.parametrize("after", [1, 7, 40])
def test_an_exception_arrives_unchanged_with_the_best_point(solve, kind, after):
    error = kind("mine")
    fun = raising(error, after)
    with pytest.raises(kind) as caught:
        solve(fun, SQUARE)
    assert caught.value is error and len(fun.calls) == after + 1
    result = error.expmip_result
    assert result.nfev == after and result.fun == min(map(bowl, fun.calls[:-1])) == bowl(result.x)


def test_the_users_own_generator_keeps_its_runtime_error(solve):
    with pytest.raises(RuntimeError, match="generator raised StopIteration"):
        solve(lambda x: bowl(x) if x[0] < 1 else sum(next(iter(())) for _ in x), SQUARE)


@POLISH
def test_an_exception_in_a_constraint(polish):
    row = NonlinearConstraint(raising(KeyError("mine"), 30), 0.5, np.inf)
    with pytest.raises(KeyError, match="mine") as caught:
        expmip.minimize(bowl, SQUARE, constraints=row, polish=polish)
    result = caught.value.expmip_result
    assert (result.nfev, result.status, result.success) == (30, Status.INTERRUPTED, True)


def test_an_exception_in_the_callback(solve):
    with pytest.raises(KeyError, match="mine") as caught:
        solve(bowl, SQUARE, callback=lambda x: {}["mine"])
    assert caught.value.expmip_result.fun == bowl(caught.value.expmip_result.x)


def test_the_users_floating_point_settings_are_left_alone(solve):
    def fun(x):
        assert set(np.geterr().values()) == {"raise"}
        return bowl(x)

    with np.errstate(all="raise"):
        assert solve(fun, SQUARE).fun < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_widest_bounds_with_rows_and_integers_draw_no_warning(seed):
    centre = np.random.default_rng(seed).uniform(-1, 1, 3)
    result = expmip.minimize(
        lambda x: ((x / [1.7e308, 3, 3] - centre) ** 2).sum(),
        [(-1.7e308, 1.7e308), (-3, 3), (-3, 3)],
        integrality=[False, True, True],
        constraints=[
            LinearConstraint([0, 3, 5], 1, 1),
            NonlinearConstraint(lambda x: x[1] * x[2], -8, 8),
        ],
        maxfun=300,
    )
    assert result.success and result.x[1:].tolist() in ([2, -1], [-3, 2])


def test_relaxed_minima_at_both_ends_of_the_doubles_draw_no_warning():
    result = expmip.minimize(
        lambda x: 1e308 if x[0] > 2.9 else -1e308,
        [(-3, 3), (0, 5)],
        integrality=[False, True],
        constraints=LinearConstraint([1, 1], ub=7),
        x0=[3, 0],
        maxfun=300,
    )
    assert result.fun == -1e308


def test_a_kept_row_beside_a_range_too_narrow_for_a_difference(capfd):
    result = expmip.minimize(
        lambda x: (x[0] - 0.3) ** 2 + x[1] ** 2,
        [(0, 1), (0, 1), (1, 1 + 4e-16), (0, 3)],
        integrality=[0, 0, 0, 1],
        constraints=LinearConstraint([1, 1, 0, 0], 1, 1, keep_feasible=True),
        maxfun=200,
    )
    assert result.fun == pytest.approx(0.245) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [1e-12, 1e-300, 5e-324])
def test_a_tiny_row_with_huge_bounds(size):
    rows = LinearConstraint([[size, size], [3, 5], [5, 3]], [-1e308, 1, 1], [1e308, 1, 1])
    assert expmip.minimize(bowl, [(-9, 9)] * 2, integrality=True, constraints=rows).status == 6


def test_a_slack_whose_price_overflows():
    result = expmip.minimize(
        lambda x: 1e300 * x[1],
        [(0, 3), (0, 4)],
        integrality=[True, False],
        constraints=NonlinearConstraint(lambda x: 1e-30 * ((x[0] - 1) ** 2 - x[1]), -np.inf, 0),
        maxfun=300,
    )
    assert result.success and result.fun == 0
