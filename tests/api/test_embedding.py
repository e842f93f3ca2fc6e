"""Solves within other programs: threads, nesting, logging, SciPy, progress and plots."""

import io
import logging
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from hosted_problems import BOX, LISTED, PROBLEM, ROWS, bowl, outcome

import expmip


def test_solves_run_side_by_side():
    def solve(shift):
        return outcome(expmip.minimize(lambda x: bowl(x - shift), **{**PROBLEM, "maxfun": 80}))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(4))) == list(map(solve, range(4)))


def test_a_solve_runs_inside_an_objective():
    def inner(x):
        box = {"bounds": [(0, 9)], "integrality": [True]}
        return expmip.minimize(lambda y: (y[0] - x[0] / 2) ** 2 + abs(x[0] - 5.2), **box).fun

    result = expmip.minimize(inner, [(0, 9)], integrality=[True])
    assert (result.x[0], result.fun) == (5, pytest.approx(0.45))


def test_a_run_logs_but_neither_prints_nor_draws_random_numbers(capfd, caplog):
    state = np.random.get_state()
    with caplog.at_level(logging.DEBUG, "expmip"):
        result = expmip.minimize(bowl, **PROBLEM)
    assert capfd.readouterr() == ("", "")
    assert sum(line.startswith("iteration") for line in caplog.messages) == result.nit
    assert result.message in caplog.messages[-1]
    np.testing.assert_equal(np.random.get_state(), state)


@pytest.mark.parametrize("budget", range(1, 6))
def test_a_run_that_ends_within_a_division_proves_nothing(budget):
    box = {"bounds": [(0, 100)] * 2, "integrality": True}
    assert not expmip.minimize(np.sum, maxfun=budget, polish=False, **box).certified


def through_scipy(x0=(1, 1, 1, 1), **keywords):
    return scipy.optimize.minimize(bowl, x0, method=expmip.scipy_method, **keywords)


def test_scipy_calls_minimize():
    seen = []
    result = through_scipy(
        [-5, 1, 1, 1],
        bounds=BOX["bounds"],
        constraints=ROWS,
        tol=1e-3,
        callback=seen.append,
        options={"integrality": BOX["integrality"], "maxfun": 200, "eps0": 2},
    )
    expected = expmip.minimize(bowl, x0=[0, 1, 1, 1], options={"eps0": 2}, **PROBLEM)
    assert outcome(result) == outcome(expected)
    assert len(seen) == result.nit


def test_scipy_arguments_that_do_not_fit():
    with pytest.raises(ValueError, match="needs bounds"):
        through_scipy()
    with pytest.warns(RuntimeWarning, match="does not use hess"):
        through_scipy(bounds=scipy.optimize.Bounds(0, 2), hess=np.ones_like, options={"maxfun": 5})


def test_piped_progress_is_plain_lines(capsys):
    result = expmip.minimize(bowl, disp=True, **PROBLEM)
    out, err = capsys.readouterr()
    assert out == "" and "\r" not in err
    assert re.search(rf" 200 evaluations, best {result.fun:.8g}, eps \S+, gap unknown\n$", err)
    assert outcome(result) == outcome(expmip.minimize(bowl, **PROBLEM))


def test_a_terminal_gets_a_bar(monkeypatch):
    pytest.importorskip("tqdm")
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr("sys.stderr", terminal)
    box = {"bounds": [(0, 4)], "integrality": True, "relax": False}
    expmip.minimize(lambda x: abs(x[0] - 2), maxfun=10, disp=True, **box)
    last = terminal.getvalue().split("\r")[-1]
    assert re.search(r"50%.* 5/10 .*best 0, eps \S+, gap 0\]", last)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_convergence_draws_the_value_and_the_bound(ax):
    box = {"bounds": [(0, 9), (-5, 5)], "integrality": [True, False]}
    result = expmip.minimize(lambda x: np.sin(x[0] * x[1]) + x[1] ** 2 / 9, method="abb", **box)
    best, bound = expmip.plot.convergence(result, ax).lines
    assert best.get_xydata()[-1].tolist() == [result.nfev, result.fun]
    assert (np.diff(best.get_ydata()) <= 0).all()
    assert bound.get_ydata().max() == result.dual_bound


def test_trace_draws_eps_and_delta(ax):
    result = expmip.minimize(bowl, **LISTED)
    eps, delta = expmip.plot.trace(result, ax).lines
    assert eps.get_xydata().tolist() == [[r.nfev, r.eps] for r in result.trace]
    assert delta.get_ydata().tolist() == [r.delta for r in result.trace]
    with pytest.raises(TypeError, match="keep a trace"):
        expmip.plot.trace(expmip.direct(np.sum, [(0, 1)]), ax)


def test_the_drawn_partition_tiles_the_box(ax):
    stop_at_once = lambda x: True  # noqa: E731
    box = {"bounds": [(0, 9), (-1, 2)], "integrality": [True, False], "polish": False}
    expmip.plot.partition(lambda x: np.sin(x).sum(), callback=stop_at_once, ax=ax, **box)
    sides = [np.ptp(path.vertices, axis=0) for path in ax.collections[0].get_paths()]
    assert len(sides) > 2 and np.prod(sides, axis=1).sum() == pytest.approx(10 * 3)
    ax.figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="two variables"):
        expmip.plot.partition(bowl, ax=ax, **BOX)


def test_scipys_wrapper_for_jac_true_does_not_stop_a_proof():
    result = scipy.optimize.minimize(
        lambda x: ((x[0] - 1) ** 2, 2 * (x - 1)),
        [0],
        jac=True,
        bounds=[(0, 3)],
        method=expmip.scipy_method,
        options={"method": "abb"},
    )
    assert result.certified and result.fun < 1e-6
