"""`Real`, `Integer` and `Choice`."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from made_of import minimize_of, only, owed_to
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import LIMITS, OPTIMUM, SPACE, by_ask_and_tell, logged, outcome, simulate

import expmip
from expmip import Choice, Integer, Real
from expmip._api._parts import Parts

pytestmark = pytest.mark.core


def test_functions_get_the_users_own_values():
    fun = logged(simulate)
    result = expmip.minimize(fun, SPACE, constraints=LIMITS, maxfun=600)
    assert result.fun == pytest.approx(OPTIMUM, rel=1e-5)
    assert result.x == {
        "tubes": 120,
        "flow": pytest.approx(0.02, 1e-4),
        "alloy": "copper",
        "gauge": 0.9,
    }
    for p in [*fun.calls, result.x, result.trace[0].x]:
        assert [type(value) for value in p.values()] == [int, float, str, float]
        assert p["tubes"] in range(10, 401, 2) and 1e-4 <= p["flow"] <= 10
    assert len({repr(p) for p in fun.calls}) == len(fun.calls) == result.nfev


def test_every_way_to_run_gives_the_same(tmp_path):
    problem = {"constraints": LIMITS, "maxfun": 150}
    expected = outcome(expmip.minimize(simulate, SPACE, **problem))
    assert outcome(by_ask_and_tell(simulate, SPACE, **problem)) == expected
    with ThreadPoolExecutor(3) as pool:
        assert outcome(expmip.minimize(simulate, SPACE, workers=pool, **problem)) == expected
    problem["checkpoint"] = tmp_path / "journal"
    expmip.minimize(simulate, SPACE, workers=2, **problem | {"maxfun": 70})
    fun = logged(simulate)
    with pytest.warns(UserWarning, match="code"):
        assert outcome(expmip.minimize(fun, SPACE, **problem)) == expected
    assert len(fun.calls) == 80


def test_a_choice_takes_any_objects():
    objects = [None, True, 1, "1", [1], {"a": 1}, np.arange(3), np.sin, object(), object()]
    for wanted in objects:
        result = expmip.minimize(
            lambda p, w=wanted: p["it"] is not w,
            {"it": Choice(iter(objects))},
            x0={"it": objects[6]},
        )
        assert result.x["it"] is wanted and result.certified and result.nfev == len(objects)


def test_the_order_of_a_choice_changes_nothing():
    results = set()
    for order in itertools.permutations(SPACE["alloy"].values):
        space = SPACE | {"alloy": Choice(order)}
        results.add(outcome(expmip.minimize(simulate, space, constraints=LIMITS, maxfun=100)))
    assert len(results) == 1


@pytest.mark.parametrize("search", ["sqp", "stencil", "lines", "cma", "lattice", "milp", "priced"])
def test_no_search_takes_a_step_in_a_choice(search):
    """Each keeps to values that have been tried before, but for SQP's random starts."""
    space = {"c": Choice(range(1000)), "k": Integer(0, 50), "x": Real(0, 1)}
    fun = logged(lambda p: abs(p["c"] - 700) + (p["k"] - 20) ** 2 + (p["x"] - 0.3) ** 2)
    news = []

    def watched(*tools):
        (inner,) = only(search).searches(*tools)

        def advance(effort):
            first = len(fun.calls)
            inner.advance(effort)
            seen, tried = (
                {p["c"] for p in part} for part in (fun.calls[:first], fun.calls[first:])
            )
            news.extend([len(tried - seen)] if tried else [])

        return [SimpleNamespace(name=search, weight=1, advance=advance)]

    rows = LinearConstraint([0, 1, 1], ub=40) if search in ("milp", "priced") else ()
    minimize_of(Parts(searches=watched), fun, space, constraints=rows, maxfun=400)
    assert max(news) <= (search == "sqp")


@pytest.mark.parametrize("seed", range(3))
def test_the_other_variables_follow_a_choice(seed):
    """At the best point of any one material, every other material looks bad."""
    rng = np.random.default_rng(seed)
    centres, counts, floors = (
        rng.uniform(-4, 4, (12, 3)),
        rng.integers(0, 30, 12),
        rng.permutation(12),
    )
    space = {"material": Choice(range(12)), "count": Integer(0, 30)} | dict.fromkeys(
        "xyz", Real(-5, 5)
    )

    def cost(p):
        k = p["material"]
        miss = [p[name] for name in "xyz"] - centres[k]
        return floors[k] + 5 * miss @ miss + (p["count"] - counts[k]) ** 2

    assert expmip.minimize(cost, space, maxfun=2000, f_target=1e-6).fun <= 1e-6


def test_many_choices():
    table = np.random.default_rng(0).random((10, 6))
    space = {f"slot{k}": Choice("abcdef".replace("", " ").split()) for k in range(10)}

    def cost(p):
        return sum(row["abcdef".index(value)] for row, value in zip(table, p.values(), strict=True))

    assert expmip.minimize(cost, space, maxfun=150).fun == pytest.approx(table.min(axis=1).sum())


def test_a_logarithm_spreads_the_points_over_the_decades():
    fun = logged(lambda p: np.cos(5 * np.log(p["rate"])) + np.cos(5 * np.log(p["size"])))
    space = {"rate": Real(1e-8, 1, log=True), "size": Integer(1, 10**8, log=True)}
    expmip.minimize(fun, space, maxfun=100, polish=False)
    assert 1e-7 < np.median([p["rate"] for p in fun.calls]) < 1e-1
    assert 10 < np.median([p["size"] for p in fun.calls]) < 1e7


@pytest.mark.parametrize("wanted", [1, 2, 37, 3001, 99_999, 100_000])
def test_a_logarithm_reaches_every_integer(wanted):
    space = {"size": Integer(1, 100_000, log=True), "x": Real(0, 1)}
    result = expmip.minimize(
        lambda p: np.log(p["size"] / wanted) ** 2 + (p["x"] - 0.5) ** 2, space, maxfun=1500
    )
    assert result.x["size"] == wanted


@pytest.mark.parametrize("step", [1, 7])
def test_a_lattice_in_logarithms_is_exhausted(step):
    fun = logged(lambda p: np.sin(p["size"]))
    result = expmip.minimize(fun, {"size": Integer(3, 300, step=step, log=True)})
    assert sorted(p["size"] for p in fun.calls) == list(range(3, 301, step))
    assert result.certified


@pytest.mark.parametrize("sign", [1, -1])
def test_a_logarithm_keeps_the_users_numbers(sign):
    fun, start = logged(lambda p: sign * p["rate"]), {"rate": 0.1234567890123457}
    result = expmip.minimize(fun, {"rate": Real(3e-7, 7, log=True)}, x0=start, maxfun=200)
    assert fun.calls[0] == start
    assert result.x["rate"] == (3e-7 if sign > 0 else 7)


@pytest.mark.parametrize("kept", [False, True])
def test_linear_constraints_take_their_columns_in_order(kept):
    fun = logged(lambda p: -p["tubes"] / 100 - p["gauge"] - np.log(p["flow"]))
    rows = LinearConstraint([[1, 0, 0, 100], [0.01, 1, 0, 0]], ub=[201, 3], keep_feasible=kept)
    best = min(
        -tubes / 100 - gauge - np.log(3 - tubes / 100)
        for tubes in range(10, 200, 2)
        for gauge in (0.7, 0.9, 1.2)
        if tubes + 100 * gauge <= 201
    )
    assert expmip.minimize(fun, SPACE, constraints=rows, maxfun=1500).fun == pytest.approx(
        best, 1e-5
    )
    assert not kept or all(0.01 * p["tubes"] + p["flow"] <= 3 + 1e-12 for p in fun.calls)


def test_a_jac_has_a_column_for_each_variable():
    space = {"a": Real(0.01, 100, log=True), "b": Real(0.01, 100)}
    area = NonlinearConstraint(lambda p: p["a"] * p["b"], 4, np.inf, jac=lambda p: [p["b"], p["a"]])
    result = owed_to(
        "sqp", 8 * (1 + 1e-5), lambda p: p["a"] + 4 * p["b"], space, constraints=area, maxfun=100
    )
    assert result.fun == pytest.approx(8, rel=1e-5)


@pytest.mark.parametrize(
    "variable",
    [
        (0, 1),
        Real(2, 1),
        Real(0, np.inf),
        Real(0, np.nan),
        Real("0", 1),
        Real(0, 1, log=True),
        Integer(0.5, 3),
        Integer(0, 3, step=0),
        Integer(0, 10**9, step=2),
        Integer(1, 10**15, log=True),
        Choice([]),
        Choice("abc"),
        Choice(["a", "a"]),
        Choice({1, 2}, ordered=True),
    ],
    ids=repr,
)
def test_an_error_names_the_variable(variable):
    with pytest.raises((TypeError, ValueError), match="variable depth"):
        expmip.minimize(pytest.fail, {"width": Real(0, 1), "depth": variable})


START = {"tubes": 20, "flow": 1, "alloy": "steel", "gauge": 0.7}


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"x0": START | {"tubes": 21}}, "variable tubes"),
        ({"x0": START | {"flow": 11}}, "variable flow"),
        ({"x0": [START, START | {"alloy": "wood"}]}, "variable alloy"),
        ({"x0": START | {"colour": 1}}, "colour"),
        ({"x0": {"tubes": 20}}, "variable flow"),
        ({"x0": [20, 1, 0, 0.7]}, "dict"),
        ({"constraints": LinearConstraint([0, 0, 1, 0], 0, 1)}, "variable alloy"),
        ({"constraints": LinearConstraint([1, 1, 0, 0], 21, 21, True)}, "keep_feasible"),
        ({"integrality": True}, "Integer"),
        ({"discrete": {0: [10]}}, "Choice"),
        ({"relax": True}, "fraction"),
        ({"method": "abb"}, "abb"),
    ],
)
def test_what_is_refused(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        expmip.minimize(pytest.fail, SPACE, **keywords)


def test_a_numba_function_is_refused_by_name():
    fun = pytest.importorskip("numba").njit(lambda p: p["a"])
    with pytest.raises(TypeError, match="compiled, so it cannot take a dict"):
        expmip.minimize(fun, {"a": Real(0, 1)})
