"""Values and constraints as people write them."""

import argparse
import dataclasses
import functools
import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from simulations import by_ask_and_tell, logged

import expmip
from expmip import Choice, Integer, Real

pytestmark = pytest.mark.filterwarnings("error")
E12 = np.outer([100, 1000], [1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2]).ravel()
# A list as it was computed, and one of its values as it is typed.
LISTS = [
    (E12, 220),
    (np.arange(8) * 0.1, 0.7),
    (np.arange(-1, 1, 0.1), 0),
    (np.arange(-100, 100, 0.1), 71.3),
    (np.float32([0.1, 0.2, 0.3]), 0.2),
    (np.arange(12, dtype="f4") * np.float32(0.1), 0.9),
    (np.arange(8) * 0.1, float(np.float32(0.7))),
    (np.arange(4) / 3, 0.333333333333333),
]


def listed_form(values, typed):
    listed = float(values[np.abs(values - typed).argmin()])
    assert listed != typed
    return listed


@pytest.mark.parametrize(("values", "typed"), LISTS)
def test_a_typed_bound_keeps_its_listed_value(values, typed, tmp_path):
    for sign, bounds in [(1, (typed, None)), (-1, (None, typed)), (1, (typed, typed))]:
        call = {"bounds": [bounds], "discrete": {0: values}, "x0": [typed]}
        call["checkpoint"] = tmp_path / repr(bounds)
        for _ in range(2):
            result = expmip.minimize(lambda x, sign=sign: sign * x[0], **call)
            assert result.certified and result.x[0] == listed_form(values, typed)


@pytest.mark.parametrize("form", ["discrete", "ordered", "unordered", "mixed"])
@pytest.mark.parametrize(("values", "typed"), LISTS)
def test_a_typed_value_finds_its_place_in_x0_known_and_tell(values, typed, form):
    key, listed = 0 if form == "discrete" else "r", listed_form(values, typed)
    if form == "discrete":
        call, point = {"bounds": [(None, None)], "discrete": {0: values}}, [typed]
    else:
        choice = Choice([None, *values] if form == "mixed" else values, ordered=form == "ordered")
        call, point = {"bounds": {"r": choice}}, {"r": typed}
    assert expmip.minimize(lambda x: 1, **call, x0=point, maxfun=1).x[key] == listed
    assert expmip.minimize(lambda x: 1, **call, known=[(point, 0)], maxfun=1).x[key] == listed
    for x0 in None, point:
        with expmip.AskTell(**call, x0=x0) as search:
            search.tell(point, 0)
            search.tell(search.ask()[0], 1)
            assert search.result().x[key] == listed


@pytest.mark.parametrize("near", [220.001, np.float64(220 * (1 - 2**-45))])
def test_a_number_between_listed_ones_is_not_taken_for_one(near):
    with pytest.warns(UserWarning, match="1 point of known is skipped"):
        result = expmip.minimize(sum, [(0, 1e4)], discrete={0: E12}, known=[([near], -1)])
    assert result.fun == 100


def test_a_typed_value_at_a_computed_bound_is_inside():
    high = 0.7 * 3
    assert high < 2.1
    assert expmip.minimize(sum, [(0, high)], x0=[2.1], maxfun=1).x[0] == high
    known = [({"r": 2.1}, -1)]
    assert expmip.minimize(len, {"r": Real(0, high)}, known=known, maxfun=1).x == {"r": high}


@pytest.mark.parametrize(
    "choice",
    [
        Choice([False, True]),
        Choice([True, False], ordered=True),
        Choice(np.array([True, False])),
        Choice([1, 0]),
        Choice([5, -2.5]),
        Choice([True]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("log", [False, True])
def test_a_choice_of_two_numbers_or_bools_has_a_coefficient(choice, log):
    def cost(p):
        return 3 * p["a"] - 4 * p["b"] - 0.3 * p["n"]

    space = {"a": choice, "b": choice, "n": Integer(1, 9, log=log)}
    rows = LinearConstraint([[-1, 1, 0], [0, 2, 1]], ub=[0, 6.5], keep_feasible=True)
    points = itertools.product(choice.values, choice.values, range(1, 10))
    allowed = [dict(zip("abn", x, strict=True)) for x in points if (rows.A @ x <= rows.ub).all()]
    fun = logged(cost)
    result = expmip.minimize(fun, space, constraints=rows)
    assert result.certified and result.fun == min(map(cost, allowed))
    assert all(p in allowed for p in fun.calls)


@dataclasses.dataclass
class Estimator:
    depth: object


@pytest.mark.parametrize(
    "value",
    [
        Integer(1, 3),
        Choice(["a", "b"]),
        {"kind": "knn", "k": Integer(1, 30)},
        ("svm", [{"C": Real(0.01, 100)}]),
        Estimator(Integer(1, 3)),
        argparse.Namespace(depth=Integer(1, 3)),
        functools.partial(round, ndigits=Integer(1, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_variable_inside_a_choice_is_refused(value):
    with pytest.raises(TypeError, match=r"variable model .* would not be searched"):
        expmip.minimize(pytest.fail, {"model": Choice([None, value])})


def test_so_is_one_among_the_values_of_a_dict_of_choices():
    with pytest.raises(TypeError, match="would not be searched"):
        expmip.minimize(pytest.fail, {"model": Choice({"svm": {"C": Real(1, 5)}, "tree": {}})})


def test_a_computed_number_finds_its_integer_and_a_computed_bound_its_value():
    assert expmip.minimize(len, {"n": Integer(0, 3)}, x0={"n": 0.1 * 3 * 10}, maxfun=1).x["n"] == 3
    top = np.cumsum([0.01] * 1000)[-1]
    assert expmip.minimize(lambda x: -x[0], [(0, top)], discrete={0: [1, 5, 10]}).x[0] == 10


def test_a_choice_finds_its_value_without_comparing_it_with_all():
    class Key(str):
        comparisons = 0
        __hash__ = str.__hash__

        def __eq__(self, other):
            Key.comparisons += 1
            return str.__eq__(self, other)

    for wrap in lambda key: key, lambda key: [key], lambda key: {"name": key}:
        space = {"c": Choice([wrap(Key(k)) for k in range(2000)])}
        known, Key.comparisons = [({"c": wrap(Key(k))}, -k) for k in range(0, 2000, 100)], 0
        result = expmip.minimize(lambda p: 0, space, known=known, maxfun=1)
        assert Key.comparisons < 200 and result.x == {"c": wrap("1900")}


def test_equal_choices_are_told_apart_by_type_even_in_a_copy():
    space = pickle.loads(pickle.dumps({"c": Choice([1, True, 1.0, np.arange(2), [1], (1,)])}))
    for value in 1, True, 1.0, np.arange(2), [1], (1,):
        found = expmip.minimize(len, space, x0={"c": value}, maxfun=1).x["c"]
        assert type(found) is type(value)


def test_named_variables_have_the_same_limit():
    with pytest.raises(ValueError, match="100000 variables"):
        expmip.AskTell({f"v{k}": Real(0, 1) for k in range(100_001)})


def is_twelve(x):
    return x[0] * x[1] == 12


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "eq", "fun": is_twelve},
        {"type": "ineq", "fun": lambda x: bool(x[0] * x[1] >= 12)},
        {"type": "ineq", "fun": lambda x: [x[0] - 1, x[0] * x[1] >= 12]},
        NonlinearConstraint(is_twelve, 0, np.inf),
    ],
)
@pytest.mark.parametrize("keywords", [{}, {"workers": 2}, {"relax": True}], ids=str)
def test_a_constraint_for_which_false_passes_draws_a_warning(constraint, keywords, tmp_path):
    call = {"integrality": True, "constraints": constraint, "checkpoint": tmp_path / "journal"}
    for _ in "first run", "replay":
        with pytest.warns(UserWarning, match=r"NonlinearConstraint\(test, 1, 1\)") as caught:
            result = expmip.minimize(sum, [(0, 6)] * 2, **call, **keywords, maxfun=200)
        assert len(caught) == 1 and not result.certified and "True or False" in result.message


@pytest.mark.parametrize("workers", [1, 2, "tell"])
def test_so_does_a_bool_that_comes_with_the_objective(workers):
    def fun(x):
        return x.sum(), is_twelve(x)

    call = {"bounds": [(0, 6)] * 2, "integrality": True, "constraints": {"type": "eq", "fun": None}}
    solve = (
        by_ask_and_tell
        if workers == "tell"
        else functools.partial(expmip.minimize, workers=workers)
    )
    with pytest.warns(UserWarning, match="True or False"):
        assert not solve(fun, **call).certified


def test_such_a_constraint_on_named_variables_draws_it_in_ask_and_tell():
    space, row = dict.fromkeys("ab", Integer(0, 6)), {"type": "eq", "fun": lambda p: p["a"] == 2}
    with pytest.warns(UserWarning, match="True or False"):
        assert not by_ask_and_tell(lambda p: p["a"] + p["b"], space, constraints=row).certified


@pytest.mark.parametrize(
    "constraint",
    [NonlinearConstraint(is_twelve, 1, 1), {"type": "eq", "fun": lambda x: 1 - is_twelve(x)}],
)
def test_a_test_with_bounds_and_a_number_that_is_0_or_1_stay_valid(constraint):
    result = expmip.minimize(sum, [(0, 6)] * 2, integrality=True, constraints=constraint)
    assert result.certified and result.fun == 7


class Tracked:
    """As a tensor of PyTorch's that tracks a gradient."""

    requires_grad = True

    def __init__(self, value):
        self.tolist = np.array(value).tolist

    def __array__(self, *_, **__):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")


@pytest.mark.parametrize("library", ["stand-in", "torch"])
def test_a_tensor_may_track_its_gradient(library):
    def tensor(value):
        if library == "stand-in":
            return Tracked(value)
        return pytest.importorskip("torch").tensor(value, requires_grad=True) * 1

    def fun(x):
        return tensor(x @ x)

    box, known = [(-1, 2)] * 2, [([1, 1], fun(np.ones(2)))]
    row = NonlinearConstraint(lambda x: [tensor(x[0]), tensor(x[1])], 0.5, 2)
    result = expmip.minimize(
        fun, box, constraints=row, jac=lambda x: tensor(2 * x), known=known, maxfun=99
    )
    assert result.fun == pytest.approx(0.5)
    assert expmip.direct(fun, box).fun < 1e-6 > by_ask_and_tell(fun, box, maxfun=99).fun


@pytest.mark.parametrize("jac", [None, lambda x: [-1, 2 * x[1]]])
def test_catch_covers_the_jac_of_a_constraint(jac):
    def missing(x):
        raise KeyError("no table here")

    call = {"fun": lambda x: x[1] ** 2 - x[0], "bounds": [(0, 1)] * 2, "jac": jac, "maxfun": 300}
    call["constraints"] = NonlinearConstraint(sum, 0, 0.9, jac=missing)
    assert expmip.minimize(**call, catch=KeyError).fun == pytest.approx(
        -0.9, abs=1e-2 if jac else 1e-5
    )
    with pytest.raises(KeyError):
        expmip.minimize(**call)
