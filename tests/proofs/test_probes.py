"""Each function is called where its formula fails. That catches hiders, and harms no other."""

import logging
import warnings

import numpy as np
import pytest

import expmip


def prove(fun, bounds, **keywords):
    return expmip.minimize(fun, bounds, method="abb", **keywords)


def recording_warnings(term, x):
    with warnings.catch_warnings(record=True) as seen, np.errstate(invalid="warn", divide="warn"):
        warnings.simplefilter("always")
        value = term(x)
    return 0 if seen else value


def with_a_handler(term, x):
    seen = []
    with np.errstate(invalid="call", divide="call", call=lambda *_: seen.append(1)):
        value = term(x)
    return 0 if seen else value


def by_its_text(term, x):
    value = term(x)
    return 0 if f"{value}" in ("nan", "inf", "-inf") else value


def sliver(x):
    return 100 + np.sqrt((x[0] - 2.3) ** 2 - 1e-4)


def well_beside_a_valley(x):
    well = np.exp(-1e6 * ((x[0] - 2.3) ** 2 + (x[1] - 7.7) ** 2))
    return 100 + np.sqrt(x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 + 1e-3 - 50 * well)


def expanded_ball(x):
    return 100 + np.sqrt(x @ x - 2 * x @ [2.3, 7.7] + (2.3**2 + 7.7**2 - 1e-9))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "term", [sliver, well_beside_a_valley, expanded_ball, lambda x: 1 / (x[0] - 2.3)]
)
@pytest.mark.parametrize("hide", [recording_warnings, with_a_handler, by_its_text])
def test_hiding_needs_no_except(hide, term):
    with pytest.raises(TypeError, match="replaces or skips NaN"):
        prove(lambda x: hide(term, x) + 5 * x[0], [(0, 10)] * (1 if term is sliver else 2))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_hider_among_many_open_failures_is_found():
    def fun(x):
        return np.sum(x[1:] - np.log(x[1:])) + by_its_text(sliver, x) + 5 * x[0]

    with pytest.raises(TypeError, match="replaces or skips NaN"):
        prove(fun, [(-1, 10)] * 40)


@pytest.mark.parametrize("mode", ["raise", "warn"])
def test_a_failure_at_a_probe_does_not_reach_the_user(mode):
    def fun(x):
        with np.errstate(all=mode):
            return sliver(x) + 50 * x[0]

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = prove(fun, [(0, 10)])
    assert result.certified and result.fun == pytest.approx(102.3, abs=1e-2) and not seen


def test_probes_spend_none_of_the_budget():
    result = prove(lambda x: np.sum(np.sqrt(x)), [(-1e-9, 10)] * 30, maxfun=20, polish=False)
    assert result.certified and result.fun == pytest.approx(0, abs=1e-6)


def unboxed(x):
    a, b = x.tolist()
    return np.sqrt(a * a - a * b + b * b) + (a - 1) ** 2 + (b - 2) ** 2


def asserting(x):
    assert isinstance(x, np.ndarray)
    matrix = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 2.0]])
    return np.sqrt(x @ matrix @ x) + ((x - [1, 2, 0.5]) ** 2).sum()


def guarded(x):
    try:
        value = np.sqrt(np.mean(x * x) - np.mean(x) ** 2) + ((x - [0, 3]) ** 2).sum()
    except FloatingPointError:
        return 1e9
    logging.getLogger(__name__).debug("%s of type %s", value, x.dtype)
    return value


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("fun", "bounds", "least"),
    [
        (unboxed, [(-3, 3)] * 2, 1.55621),
        (asserting, [(0, 3)] * 3, 1.79962),
        (guarded, [(0, 3)] * 2, 1.375),
    ],
)
def test_an_operand_that_only_touches_the_edge_is_no_obstacle(fun, bounds, least):
    result = prove(fun, bounds)
    assert result.certified and result.fun == pytest.approx(least, abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("outer", [lambda u: np.log(u * u), lambda u: 1 / u, np.sqrt])
def test_a_sum_in_another_order_is_not_taken_for_hiding(outer):
    weights = np.random.default_rng(0).random(12)
    result = prove(
        lambda x: outer(x @ weights - 2.1), [(0, 1)] * 12, callback=lambda _: True, maxfun=6
    )
    assert result.nfev > 0
