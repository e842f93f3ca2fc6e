"""``jac=`` in each form that it takes, and in each place that an evaluation passes through."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip

N = 12
CENTRE, WEIGHTS = np.linspace(-2.4, 3.1, N), np.linspace(1, 9, N)
INTEGER = np.arange(N) < 10
PROBLEM = {"bounds": [(-5, 5)] * N, "integrality": INTEGER, "maxfun": 150, "history": True}
ANSWER = np.where(INTEGER, np.rint(CENTRE), CENTRE)
DOUBLES = ctypes.POINTER(ctypes.c_double)
SCALAR = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES)
VECTOR = ctypes.CFUNCTYPE(None, ctypes.c_int, DOUBLES, ctypes.c_int, DOUBLES, ctypes.c_void_p)
SAMPLE = Path(__file__).parents[1] / "data" / "version2.journal"


def value(x):
    total = 0 * x[0]
    for j in range(N):
        total = total + WEIGHTS[j] * ((x[j] - CENTRE[j]) * (x[j] - CENTRE[j]))
    return total


def gradient(x):
    return (2 * WEIGHTS * (x.T - CENTRE)).T


def both(x):
    return value(x), gradient(x)


def never(x):
    raise AssertionError("it was evaluated again")


@SCALAR
def c_value(n, x):
    return value(np.array(x[:n]))


@VECTOR
def c_gradient(n, x, m, out, _):
    np.ctypeslib.as_array(out, (m,))[:] = gradient(np.array(x[:n]))


@VECTOR
def c_both(n, x, m, out, _):
    np.ctypeslib.as_array(out, (m,))[:] = np.append(*both(np.array(x[:n])))


def assert_as_usual(result):
    usual = expmip.minimize(both, jac=True, **PROBLEM)
    assert result.x == pytest.approx(ANSWER, abs=1e-6)
    assert result.history["fun"].tolist() == usual.history["fun"].tolist()


@pytest.mark.core
@pytest.mark.parametrize(
    ("fun", "jac"), [(value, gradient), (c_value, c_gradient), (c_both, True), (c_value, gradient)]
)
@pytest.mark.parametrize("workers", [1, 2])
def test_every_form_gives_the_same_points(fun, jac, workers):
    assert_as_usual(expmip.minimize(fun, jac=jac, workers=workers, **PROBLEM))


@pytest.mark.slow
def test_numba():
    numba = pytest.importorskip("numba")
    f, g = numba.njit(value), numba.njit(gradient)
    pair = numba.njit(lambda x: (f(x), g(x)))
    for fun, jac in (f, g), (pair, True):
        assert_as_usual(expmip.minimize(fun, jac=jac, **PROBLEM))
    with pytest.raises(ValueError, match="gradient from fun must return 12 numbers"):
        expmip.minimize(numba.njit(lambda x: (x[0], x[:3])), jac=True, **PROBLEM)


@pytest.mark.parametrize(("fun", "jac"), [(value, gradient), (both, True)])
def test_vectorized_and_in_a_pool(fun, jac):
    assert_as_usual(expmip.minimize(fun, jac=jac, vectorized=True, **PROBLEM))
    with ThreadPoolExecutor(2) as pool:
        assert_as_usual(expmip.minimize(fun, jac=jac, workers=pool, **PROBLEM))


def test_ask_and_tell():
    with expmip.AskTell(jac=True, **PROBLEM) as search:
        while not search.done:
            points = search.ask()
            search.tell(points[0], both(points[0]))
            search.tell(points[1:], [both(x) for x in points[1:]])
    assert_as_usual(search.result())
    with pytest.raises(TypeError, match="pass jac=True"):
        expmip.AskTell(jac=gradient, **PROBLEM)


def test_a_value_with_its_gradient_is_one_evaluation():
    calls = []
    result = expmip.minimize(
        lambda x, tag: calls.append(tag + "f") or value(x),
        args=("a",),
        jac=lambda x, tag: calls.append(tag + "g") or gradient(x),
        **PROBLEM,
    )
    assert calls == ["af", "ag"] * result.nfev


@pytest.mark.core
def test_jac_is_not_called_where_fun_has_failed():
    def slopes(x):
        assert x[0] > -2.1
        return gradient(x)

    fun = lambda x: value(x) if x[0] > -2.1 else np.nan  # noqa: E731
    result = expmip.minimize(fun, jac=slopes, **{**PROBLEM, "maxfun": 1500})
    assert result.nfail and result.x == pytest.approx(ANSWER, abs=1e-5)


@pytest.mark.core
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_constraints_keep_their_places_beside_the_gradient(keep_feasible):
    rows = NonlinearConstraint(
        lambda x: [x[11], x[10] ** 2], -9, [2, 4], keep_feasible=keep_feasible
    )
    result = expmip.minimize(both, jac=True, constraints=rows, **{**PROBLEM, "maxfun": 600})
    assert result.x == pytest.approx([*ANSWER[:10], 2, 2], abs=1e-3)


def test_one_call_gives_the_gradient_and_the_constraints():
    rows = NonlinearConstraint(None, -np.inf, 2)
    result = expmip.minimize(lambda x: (both(x), x[10:]), jac=True, constraints=rows, **PROBLEM)
    assert result.x == pytest.approx([*ANSWER[:10], 2, 2], abs=1e-4)


def test_named_variables():
    def fun(p):
        return np.log(p["rate"] / 0.03) ** 2 + (p["count"] - 6.2) ** 2 + (p["alloy"] != "b")

    space = {
        "rate": expmip.Real(1e-4, 10, log=True),
        "count": expmip.Integer(0, 20),
        "alloy": expmip.Choice("abc"[k] for k in range(3)),
    }
    slopes = lambda p: {"rate": 2 * np.log(p["rate"] / 0.03) / p["rate"]}  # noqa: E731
    result = expmip.minimize(fun, space, jac=slopes, maxfun=300)
    assert result.x == {"rate": pytest.approx(0.03), "count": 6, "alloy": "b"}
    with pytest.raises(ValueError, match="no derivative for variable rate"):
        expmip.minimize(fun, space, jac=lambda p: {"count": 1})


@pytest.mark.parametrize("rows", [(), LinearConstraint(np.ones(10), ub=20)])
def test_a_gradient_saves_the_differences(rows):
    keywords = {"bounds": [(-3, 4)] * 10, "constraints": rows, "f_target": 1e-8, "maxfun": 20_000}
    plain = expmip.minimize(scipy.optimize.rosen, **keywords)
    given = expmip.minimize(scipy.optimize.rosen, jac=scipy.optimize.rosen_der, **keywords)
    assert given.fun <= 1e-8 and given.nfev < plain.nfev / 4


@pytest.mark.parametrize("keywords", [{"costly": True}, {"noisy": True}, {"method": "abb"}])
def test_other_modes(keywords):
    result = expmip.minimize(both, jac=True, **{**PROBLEM, "maxfun": 120, **keywords})
    assert result.fun == pytest.approx(value(ANSWER), abs=1e-2)


@pytest.mark.parametrize(("fun", "jac"), [(value, gradient), (both, True)])
def test_scipy_method(fun, jac):
    options = {"integrality": INTEGER, "maxfun": 40}
    result = scipy.optimize.minimize(
        fun,
        np.zeros(N),
        jac=jac,
        bounds=PROBLEM["bounds"],
        method=expmip.scipy_method,
        options=options,
    )
    assert result.fun == pytest.approx(value(ANSWER), abs=0.05)


@pytest.mark.parametrize(
    ("fun", "jac", "error", "words"),
    [
        (value, True, TypeError, r"must return a pair \(value, gradient\)"),
        (value, lambda x: x[:3], ValueError, "jac must return 12 numbers"),
        (lambda x: (1.0, x[:3]), True, ValueError, "gradient from fun must return 12 numbers"),
        (value, 3.5, TypeError, "jac must be callable"),
        (value, "exact", ValueError, "jac must be a function, True or None"),
        (c_value, c_value, ValueError, "jac returns one number, but must give 12"),
    ],
)
def test_bad_forms(fun, jac, error, words):
    with pytest.raises(error, match=words):
        expmip.minimize(fun, jac=jac, **PROBLEM)


@pytest.mark.parametrize("jac", [False, "2-point"])
def test_scipys_ways_to_say_no(jac):
    plain = expmip.minimize(value, **PROBLEM)
    assert expmip.minimize(value, jac=jac, **PROBLEM).fun == plain.fun


@pytest.mark.core
def test_a_journal_replays_values_and_gradients(tmp_path):
    path, calls = tmp_path / "run", []
    spy = lambda x: calls.append(1) or both(x)  # noqa: E731
    expmip.minimize(spy, jac=True, checkpoint=path, **{**PROBLEM, "maxfun": 60})
    result = expmip.minimize(spy, jac=True, checkpoint=path, **PROBLEM)
    assert len(calls) == 150
    assert_as_usual(result)
    x, f, rows = expmip.read_journal(path)
    assert f.tolist() == [value(each) for each in x] and rows.shape == (150, 0)
    with pytest.raises(ValueError, match="begun with jac"):
        expmip.minimize(value, checkpoint=path, **PROBLEM)
    assert expmip.minimize(value, known=path, **{**PROBLEM, "maxfun": 1}).fun == result.fun


def test_a_journal_without_gradients_still_resumes(tmp_path):
    path = tmp_path / "run"
    first = expmip.minimize(value, checkpoint=path, **PROBLEM)
    with pytest.warns(RuntimeWarning, match="holds no gradients"):
        again = expmip.minimize(value, jac=never, checkpoint=path, **PROBLEM)
    assert again.history["fun"].tolist() == first.history["fun"].tolist()


@pytest.mark.filterwarnings("ignore:the code of the functions")
def test_the_stored_journal_of_version_2_opens_whole(tmp_path):
    x, f, rows = expmip.read_journal(SAMPLE)
    assert len(x) == 8 and f == pytest.approx([value(each) for each in x])
    assert rows.tolist() == x[:, 10:].tolist()
    (path := tmp_path / "copy").write_bytes(SAMPLE.read_bytes())
    limits = NonlinearConstraint(lambda x: x[10:], -np.inf, 2)
    result = expmip.minimize(both, jac=True, constraints=limits, checkpoint=path, **PROBLEM)
    assert result.success and expmip.read_journal(path)[0][:8].tolist() == x.tolist()


@pytest.mark.core
@pytest.mark.parametrize(("fun", "jac", "told"), [(value, gradient, value), (both, True, both)])
def test_known_points_with_and_without_gradients(fun, jac, told):
    start = ANSWER + 0.3 * ~INTEGER
    result = expmip.minimize(fun, jac=jac, known=[(start, told(start))], **PROBLEM)
    assert result.x == pytest.approx(ANSWER, abs=1e-6)


def test_a_numba_pair_stays_compiled_where_its_gradient_is_dropped(tmp_path):
    numba = pytest.importorskip("numba")
    f, g = numba.njit(value), numba.njit(gradient)
    pair = numba.njit(lambda x: (f(x), g(x)))
    expmip.minimize(value, checkpoint=tmp_path / "run", **{**PROBLEM, "maxfun": 5})
    with pytest.warns(Warning) as caught:
        expmip.minimize(pair, jac=True, checkpoint=tmp_path / "run", **PROBLEM)
    assert "holds no gradients" in str(caught[0].message)
    assert pair.signatures
