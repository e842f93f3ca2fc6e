"""Where a formula is undefined but its function returns a number, no proof passes that number."""

import contextlib
import itertools
import numbers
import sys
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
from expmip._abb import _step, _trace_check

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
INF = np.inf


@pytest.fixture(autouse=True)
def few_nodes(monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 500)


def prove(fun, bounds, **keywords):
    return expmip.minimize(fun, bounds, method="abb", **keywords)


def with_nan_to_num(term, x):
    return np.nan_to_num([term(x)])[0]


def with_errstate(term, x):
    try:
        with np.errstate(all="raise"):
            return term(x)
    except FloatingPointError:
        return 0.0


def with_suppress(term, x):
    with contextlib.suppress(FloatingPointError), np.errstate(all="raise"):
        return term(x)
    return 0.0


def with_warnings(term, x):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return term(x)
        except RuntimeWarning:
            return 0.0


def with_dtype(term, x):
    values = np.array([term(x)])
    return values[0] if values.dtype == object else values[np.isfinite(values)].sum()


def with_isinstance(term, x):
    value = term(x)
    return 0.0 if isinstance(value, float) and not np.isfinite(value) else value


def with_swallowed_error(term, x):
    value = term(x)
    with contextlib.suppress(TypeError):
        return value if np.isfinite([value])[0] else 0.0
    return value


HIDERS = [with_nan_to_num, with_errstate, with_suppress, with_warnings, with_dtype]
HIDERS += [with_isinstance, with_swallowed_error]
# Each fails on a tiny part of [0, 10]³.
TERMS = {
    "sliver": lambda x: 100 + np.sqrt((x[0] - 2.3) ** 2 - 1e-4),
    "ball": lambda x: 100 + np.log(np.sum((x - [2.3, 7.7, 4.1]) ** 2) - 1e-14),
    "one float": lambda x: 100 + (x[0] - 2.3) ** -2,
    "arcsin": lambda x: 100 + np.arcsin(1 + 1e-9 - (x[1] - 6.1) ** 2 / 50),
    "power": lambda x: 100 + ((x[0] - 2.3) ** 2 - 1e-9) ** (1 + x[1] / 10),
    "overflow": lambda x: 100 + np.exp(710 - 1e3 * abs(x[0] - 2.3)),
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("hide", HIDERS)
def test_a_hidden_failure_is_refused_however_small(hide, term):
    with pytest.raises(TypeError, match="formula for the objective"):
        prove(lambda x: hide(TERMS[term], x) + 5 * x[0], [(0, 10)] * 3)


@pytest.mark.parametrize("hide", HIDERS)
@pytest.mark.parametrize(
    "keywords", [{"integrality": True}, {"discrete": {0: np.arange(1, 2000) / 2}}]
)
def test_a_constraint_that_hides_one_lattice_point_is_refused(hide, keywords):
    row = NonlinearConstraint(lambda x: hide(lambda x: 1 + (x[0] - 617) ** -2, x), -INF, 0.5)
    with pytest.raises(TypeError, match=r"formula for constraints\[0\]"):
        prove(np.sum, [(0, 1000)], constraints=row, **keywords)


@pytest.mark.parametrize("skip", [lambda s: s.sum(), lambda s: s.fillna(0).iloc[0]])
def test_pandas_hides_nothing(skip):
    pandas = pytest.importorskip("pandas")
    with pytest.raises(TypeError, match="formula for the objective"):
        prove(lambda x: skip(pandas.Series([TERMS["sliver"](x)])) + 5 * x[0], [(0, 10)])


def divides_python_floats(x):
    try:
        return 1 / (1 + 1 / (x.tolist()[0] - 2.3) ** 2)
    except ZeroDivisionError:
        return -5.0


def is_masked_by_an_open_failure(x):
    return with_errstate(lambda x: 100 + np.sqrt(x[0] - 3 - 1e-9), x) + np.sqrt(x[0] - 3)


@pytest.mark.parametrize(
    "fun",
    [
        divides_python_floats,
        is_masked_by_an_open_failure,
        lambda x: with_errstate(lambda x: 9 + np.exp(1e3 * abs(x[0] - 2.3) ** 0.01 - 1500), x),
        lambda x: abs(1 + (1e9 * (x.item(0) - 2.3) ** 2 - 1e-3) ** 0.5),
        lambda x: np.nansum([TERMS["sliver"](x)]),
        lambda x: np.nanmin([TERMS["sliver"](x), 200]),
        lambda x: np.fmin([TERMS["sliver"](x)], 200)[0],
        lambda x: np.ma.masked_invalid([TERMS["sliver"](x), 1]).sum(),
        lambda x: np.ma.sqrt([(x[0] - 2.3) ** 2 - 1e-4, 1]).sum(),
        lambda x: np.sqrt((x[0] - 2.3) ** 2 - 1e-4) ** 0 + 1e6 * abs(x[0] - 2.3),
        lambda x: np.float32(x[0]),
        lambda x: x.astype(int).sum(),
        lambda x: -1 if isinstance(x[0], numbers.Real) and abs(x[0] - 2.3) < 1e-9 else x[0],
        lambda x: -1 if np.isscalar(x[0]) and abs(x[0] - 2.3) < 1e-9 else x[0],
        lambda x: -1 if hasattr(x[0], "dtype") and abs(x[0] - 2.3) < 1e-9 else x[0],
    ],
)
def test_other_ways_past_the_trace_are_refused(fun):
    with pytest.raises(TypeError, match="formula for the objective"):
        prove(fun, [(0, 10)])


POLES = [
    lambda x: 1 / (1 + 1 / x[0]),
    lambda x: np.exp(np.log(x[0])),
    lambda x: np.exp(0.01 * np.log(x[0])),
    lambda x: np.exp(np.log1p(x[0] - 1)),
    lambda x: np.arctan(np.arctanh(x[0] / 20 - 1)),
    lambda x: np.exp(-(x[0] ** -2.0)),
    lambda x: np.arctan(1 / -x[0]),
    lambda x: np.arctan(1 / (x[0] * (x[1] - 20.5))),
    lambda x: -np.minimum(1 / (x[0] - 17) ** 2, 5),
]


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("pole", POLES)
def test_a_pole_through_which_numpy_carries_on_is_covered(pole, is_mixed):
    def fun(x):
        return pole(x) + 1e-3 * (x[1] - 7) ** 2 + (x[2] - 1) ** 2

    least = np.nanmin(fun(np.array(list(itertools.product(range(41), range(31), [1.0]))).T))
    result = prove(fun, [(0, 40), (0, 30), (0, 3)], integrality=[1, 1, not is_mixed])
    assert result.certified and result.dual_bound <= least + 1e-12
    assert result.fun == pytest.approx(least, abs=1e-3)


# Each is 0 at x = y = 0, with a sign that depends on how it is written.
ZEROS = [
    *("-1*x + 0", "0 + -x", "0 - x", "-x - 0", "-x - -0.0", "-x + -0.0", "-0.0 - x", "-(-x + 0)"),
    *("-x - y", "-x + -2*y", "x - y", "-(x + y)", "-x - y + 0", "(y - 2)*x - x*x", "x*(y - 9) + 0"),
    *("sum([-x])", "sum([-x, -y])", "np.sum(-v[:2])", "np.mean(-v[:2])", "[-1, -2, 0] @ v"),
    *("np.dot([-1, -2], v[:2])", "v[:2].dot([-1, -2])", "np.cumsum(-v)[1]", "-(v[:2] @ v[:2])"),
    *("(sparse.csr_array([[-1, -2, 0]]) @ v)[0]", "(-x)**3", "np.tanh(-x)", "np.expm1(-x/9)"),
    *("abs(-x)", "(-x)**2", "np.minimum(-x, 1)", "np.maximum(-x, -y)", "-x / (y + 9)"),
]


def assert_pole_is_covered(text, low, sign):
    """The pole is worth the most at x = y = 0, where a wrong sign would thus make a false proof."""
    pole = eval(f"lambda x, y, z, v: {text}", {"np": np, "sparse": sparse})

    def fun(v):
        return sign * pole(*v, v) + 0.3 * (abs(v[0]) + abs(v[1])) + (v[2] - 1) ** 2

    points = itertools.product(range(low, 6), range(low, 6), [1.0])
    least = np.nanmin([fun(np.array(point, float)) for point in points])
    result = prove(fun, [(low, 5), (low, 5), (1, 2)], integrality=[1, 1, 0], polish=False)
    assert result.dual_bound <= least + 1e-12
    # Elsewhere a pole's operand may be 0 only up to rounding, so that both signs must be covered.
    if fun(np.array([0.0, 0, 1])) == least:
        assert result.certified and result.fun <= least + 1e-3


@pytest.mark.parametrize("zero", ZEROS)
def test_the_sign_of_a_zero_is_followed_to_its_pole(zero):
    for low, sign in itertools.product([0, -4], [1, -1]):
        assert_pole_is_covered(f"np.arctan(1 / ({zero}))", low, sign)


@pytest.mark.parametrize(
    "pole",
    [
        "np.arctan(z / (-1*x + 0))",
        "np.tanh((-1*x + 0) ** -1.0) + np.tanh(np.reciprocal(-y))",
        "np.arctan((-x - y) ** -3.0)",
        "np.exp(-(-x) ** -0.5)",
        "1 / (1 + x**-0.01)",
        "1 / (1 + (1 / np.array([-1.0, -2]).dot(v[:2])) ** 2)",
        "np.arctan2(-1*x + 0, -1)",
    ],
)
def test_other_ways_to_write_a_pole(pole):
    for low, sign in itertools.product([0, -4], [1, -1]):
        assert_pole_is_covered(pole, low, sign)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_zero_that_is_added_makes_no_refusal(sign):
    def fun(v):
        return sign * np.arctan(v[1] / (-1 * v[0] + 0))

    result = prove(fun, [(0, 5), (1, 2)], integrality=[1, 0])
    assert result.certified and result.fun == pytest.approx(min(fun(np.array([[0, 1], [2.0, 2]]))))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.arctan(1 / np.array([-1.0, -1]).dot(x)),
        lambda x: np.arctan(1 / np.sqrt(-x[0])),
        lambda x: np.exp(-np.log(1 / abs(x[0])) / 1000),
    ],
)
@pytest.mark.parametrize("high", [4, 7], ids=["at the first point", "at a probe"])
def test_a_pole_at_which_the_bound_would_miss_the_value_is_refused(fun, high):
    with pytest.raises(TypeError, match="passes through a pole"):
        prove(fun, [(-4, high)] * 2, integrality=True)


@pytest.mark.parametrize(
    ("row", "least"),
    [
        (NonlinearConstraint(lambda x: np.log(x[0]), -INF, 3), 0),
        (NonlinearConstraint(lambda x: x[1] / x[0], 1.5, INF), 1),
        (NonlinearConstraint(lambda x: x[1] / x[0], -INF, 1.5), 3),
    ],
)
def test_an_infinity_meets_a_row_that_is_open_on_its_side(row, least):
    result = prove(lambda x: 3 * x[0] + x[1], [(0, 900)] * 2, integrality=True, constraints=row)
    assert result.certified and result.fun == least


def test_tiny_values_beside_a_pole_are_not_disturbed():
    result = prove(lambda x: np.tanh(np.log(np.exp(-x[0])) / 300 + 1) ** 2, [(0, 800)])
    assert result.dual_bound <= 0 and result.fun < 1e-6
    with pytest.raises(TypeError, match="from an undefined value to a number"):
        prove(lambda x: np.exp(-1e-99 / (1e-99 * x[0] - 3e-99)), [(3, 9)], integrality=True)


def test_zero_to_the_power_zero_is_one():
    result = prove(lambda x: x[0] + x[1] - 9 * x[0] ** (x[1] / 99), [(0, 40)] * 2, integrality=True)
    assert result.certified and result.fun == -9


def test_a_jump_at_a_pole_is_covered():
    result = prove(lambda x: np.tanh(-1 / x[0]) + (x[1] - 1) ** 2, [(-1, 0), (0, 3)])
    assert result.dual_bound <= -1


def plainly(term, x):
    return term(x)


def failing_openly(term, x):
    try:
        with np.errstate(invalid="raise", divide="raise"):
            return term(x)
    except FloatingPointError:
        return INF


def with_harmless_tests(term, x):
    assert x.dtype in (object, float) and not isinstance(x[0], list)
    return term(x)


@pytest.mark.parametrize("wrap", [plainly, failing_openly, with_harmless_tests])
@pytest.mark.parametrize(
    ("term", "n", "least"),
    [
        (lambda x: np.sqrt((x[0] - 2.3) ** 2 - 1e-4) + x[0] ** 2 / 1e3, 1, 2.29**2 / 1e3),
        (lambda x: np.sum(x - np.log(x)), 8, 8),
        (lambda x: np.sqrt(x[0] - x[1]) + (x[0] - x[1]) ** 1.5 + (x[1] - 1) ** 2, 2, 0),
        (lambda x: np.sqrt(x[0]) + np.sqrt(2 * x[0]) + np.sqrt(x[0] - 1), 1, 1 + 2**0.5),
        (lambda x: np.sqrt(1 + np.sqrt(x[0])), 1, 1),
        (lambda x: np.sqrt(1 - np.sin(x[0]) ** 2) + 1, 1, 1),
        (lambda x: np.sqrt(abs(x[0]) - x[0] ** 2 / 8) + 1, 1, 1),
        (lambda x: np.linalg.norm(x - 1) + 2, 3, 2),
        (lambda x: (x[0] - 1) ** -2 + (x[0] - 1) ** 2, 1, 2),
    ],
)
def test_partial_functions_are_certified_in_few_evaluations(term, n, least, wrap):
    result = prove(lambda x: wrap(term, x), [(-5, 5)] * n, polish=False)
    assert result.certified and result.fun == pytest.approx(least, abs=1e-3)
    assert result.nfev < 60


def test_a_domain_that_intervals_cannot_settle_is_no_obstacle():
    def term(x):
        return np.sqrt(x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 + 1e-9) + x[0]

    assert prove(term, [(1, 2)] * 2, options={"gap_abs": 0.1}).certified
    assert prove(lambda x: with_errstate(term, x), [(1, 2)] * 2, options={"gap_abs": 0.1}).certified


def test_a_handler_is_refused_if_an_unsettled_operand_has_many_basins(monkeypatch):
    monkeypatch.setattr(_trace_check, "MOST_BOXES", 100)

    def term(x):
        return np.sqrt(x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 + 1 + np.sin(x[0]) + 1e-3 * x[0])

    with pytest.raises(TypeError, match="could not be shown"):
        prove(lambda x: with_errstate(term, x), [(1, 200)] * 2)


def test_a_point_that_may_not_be_evaluated_shows_nothing():
    row = LinearConstraint([1, -1], -1e-3, 1e-3, keep_feasible=True)
    with pytest.raises(TypeError, match="formula for the objective"):
        prove(lambda x: with_errstate(TERMS["sliver"], x), [(0, 10)] * 2, constraints=row)


def test_a_debuggers_hook_is_put_back():
    def hook(*_):
        return None

    before = sys.gettrace()
    sys.settrace(hook)
    try:
        prove(np.sum, [(0, 1)])
        assert sys.gettrace() is hook
    finally:
        sys.settrace(before)
