"""What programs written for `scipy.optimize` pass, and expect."""

import io
import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, OptimizeWarning

import expmip
from expmip._base._status import Status

BOUNDS = [(-5, 5)] * 2


def bowl(x):
    return ((x - [1.3, -2.2]) ** 2).sum()


def through_scipy(bounds=BOUNDS, callback=None, **options):
    return scipy.optimize.minimize(
        bowl, [0, 0], bounds=bounds, method=expmip.scipy_method, callback=callback, options=options
    )


def outcome(result):
    return result.x.tolist(), result.nfev, result.nit, result.status


@pytest.mark.parametrize(
    "options", [{"ftol": 1e-9, "gtol": 1e-5}, {"eps": 1e-3}, {"return_all": True}, {"maxfunn": 3}]
)
def test_the_options_of_other_methods_are_ignored_with_scipys_warning(options):
    with pytest.warns(OptimizeWarning, match=", ".join(options)) as caught:
        result = through_scipy(maxfun=200, **options)
    assert caught[0].filename == __file__
    assert outcome(result) == outcome(through_scipy(maxfun=200))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"maxfev": 200},
        {"maxfev": 7, "maxfun": 200},
        {"maxfun": 200, "maxiter": 1e6},
        {"maxfun": 200, "maxiter": np.inf},
        {"maxfun": 200, "maxiter": None, "maxfev": None, "workers": None, "of_a_later_scipy": None},
    ],
)
def test_limits_and_defaults_as_other_methods_spell_them(options):
    assert outcome(through_scipy(**options)) == outcome(through_scipy(maxfun=200))


@pytest.mark.parametrize("maxiter", [1, 3])
def test_maxiter_limits_the_iterations(maxiter):
    seen = []
    result = through_scipy(callback=seen.append, maxiter=maxiter)
    assert (result.nit, len(seen), result.status) == (maxiter, maxiter, Status.MAXFUN)
    assert result.success and "maxiter" in result.message and "callback" not in result.message


@pytest.mark.parametrize("maxiter", [-1, np.nan, "5"])
def test_a_maxiter_that_is_no_count(maxiter):
    with pytest.raises(ValueError, match="maxiter must be"):
        through_scipy(maxiter=maxiter)


@pytest.mark.parametrize(
    "callback",
    [
        lambda x: io.StringIO().write("a line"),
        lambda x: 1,
        lambda x: x,
        lambda intermediate_result: intermediate_result,
        lambda x, convergence: "done",
    ],
)
def test_what_a_callback_happens_to_return_does_not_stop_scipys_run(callback):
    assert outcome(through_scipy(callback=callback, maxfun=200)) == outcome(
        through_scipy(maxfun=200)
    )


@pytest.mark.parametrize("maxiter", [None, 1])
@pytest.mark.parametrize("callback", [lambda x: True, lambda x: x[0] < 9, lambda x: next(iter(()))])
def test_true_or_stop_iteration_does(callback, maxiter):
    result = through_scipy(callback=callback, maxiter=maxiter)
    assert (result.status, result.nit) == (Status.CALLBACK, 1)


def test_any_true_value_stops_minimize_itself():
    assert expmip.minimize(bowl, BOUNDS, callback=lambda x: 6).status == Status.CALLBACK


def test_a_second_parameter_of_any_name_serves_as_the_result_and_as_a_float():
    seen = []
    result = through_scipy(callback=lambda xk, res: seen.append(res), maxfun=200)
    assert [res.nit for res in seen] == list(range(1, result.nit + 1))
    assert all(res["fun"] == res.get("fun") == dict(res)["fun"] == bowl(res.x) for res in seen)
    assert all(isinstance(c, float) and c < 0.5 and f"{c:.1f} {c}" == "0.0 0.0" for c in seen)
    assert np.array(seen).tolist() == pickle.loads(pickle.dumps(seen)) == [0.0] * result.nit


@pytest.mark.parametrize("level", [-1, 0, 1, 2, np.int64(3), 99])
def test_disp_may_be_any_level(level, capsys):
    assert through_scipy(disp=level, maxfun=20).nfev == 20
    assert bool(capsys.readouterr().err) == (level > 0)


def test_the_callback_of_trust_constr_gets_its_state():
    seen = []
    result = through_scipy(callback=lambda xk, state: seen.append(state.nit), maxfun=200)
    assert seen == list(range(1, result.nit + 1))


@pytest.mark.parametrize("solve", [through_scipy, lambda **given: expmip.minimize(bowl, **given)])
def test_convergence_reaches_the_parameter_of_that_name_and_no_other_default(solve):
    seen = []
    for callback, expected in [
        (lambda x, convergence=None: seen.append(convergence), 0.0),
        (lambda x, convergence=None, /: seen.append(convergence), 0.0),
        (lambda x, *, convergence: seen.append(convergence), 0.0),
        (lambda x, mine=7, convergence=None: seen.append((mine, convergence)), (7, 0.0)),
        (lambda x, mine=7: seen.append(mine), 7),
        (lambda *given: seen.append(len(given)), 1),
    ]:
        seen.clear()
        solve(bounds=BOUNDS, callback=callback, maxfun=100)
        assert set(seen) == {expected}


def test_a_callback_may_write_to_its_point():
    result = through_scipy(callback=lambda x: x.fill(np.nan), maxfun=200)
    assert outcome(result) == outcome(through_scipy(maxfun=200))


@pytest.mark.parametrize("integrality", [[True], np.ones(1), (1,)])
def test_one_mark_of_integrality_stands_for_all(integrality):
    assert expmip.minimize(bowl, BOUNDS, integrality=integrality).x.tolist() == [1, -2]
    assert through_scipy(Bounds(-5, 5), integrality=integrality).x.tolist() == [1, -2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds",
    [
        lambda: [(-5, 5)],
        lambda: zip([-5, -5], [5, 5], strict=True),
        lambda: [(np.array([-5.0]), np.array([5.0]))] * 2,
    ],
)
def test_bounds_that_scipys_own_methods_take(bounds):
    assert scipy.optimize.minimize(bowl, [0, 0], bounds=bounds()).fun < 1e-9
    assert outcome(through_scipy(bounds(), maxfun=50)) == outcome(through_scipy(maxfun=50))


def test_as_the_local_method_of_basinhopping():
    local = {"method": expmip.scipy_method, "bounds": BOUNDS, "options": {"maxfev": 100}}
    assert scipy.optimize.basinhopping(bowl, [0, 0], 2, minimizer_kwargs=local).fun < 1e-6
