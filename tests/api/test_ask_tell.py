"""AskTell is minimize with the loop turned inside out."""

import gc
import threading
import time

import numpy as np
import pytest
from hosted_problems import BOX, LISTED, PROBLEM, ROWS, bowl, limits, outcome
from scipy.optimize import NonlinearConstraint

import expmip

TOLD_ROWS = [NonlinearConstraint(None, -np.inf, [2.5, 2.5]), ROWS[1]]


@pytest.mark.parametrize("problem", [PROBLEM, LISTED], ids=["rows", "listed"])
def test_values_told_in_any_order_give_the_result_of_minimize(problem):
    rng = np.random.default_rng(0)
    with expmip.AskTell(**{**problem, "constraints": TOLD_ROWS}) as search:
        while not search.done:
            first, *rest = rng.permutation(search.ask())
            search.tell(first.tolist(), bowl(first), limits(first))
            if some := rest[::2]:
                search.tell(some, bowl(np.transpose(some)), limits(np.transpose(some)).T)
        assert search.ask().shape == (0, 4)
    assert outcome(search.result()) == outcome(expmip.minimize(bowl, **problem))


def test_a_constraint_with_a_function_is_called_by_the_solver():
    search = expmip.AskTell(**PROBLEM)
    while len(points := search.ask()):
        search.tell(points, bowl(points.T))
    assert outcome(search.result()) == outcome(expmip.minimize(bowl, **PROBLEM))


def advanced(**keywords):
    """A search that is part way through a batch, and the values that it was told."""
    search, values = expmip.AskTell(**BOX, relax=False, **keywords), []
    while len(points := search.ask()) < 4:
        search.tell(points, bowl(points.T))
        values += bowl(points.T).tolist()
    search.tell(points[-1], -5)
    return search, values


def test_results_before_the_end():
    with expmip.AskTell(**BOX) as search, pytest.raises(RuntimeError, match="no result before"):
        search.result()
    search, values = advanced()
    assert (search.result().status, search.result().fun) == (9, min(values))
    search.close()
    result = search.result()
    assert search.done and (result.fun, result.nfev) == (-5, len(values) + 1)
    assert result.message == "The run was closed."


def test_an_abandoned_search_frees_its_thread_and_journal(tmp_path):
    before = threading.active_count()
    gc.disable()
    try:
        search, values = advanced(checkpoint=tmp_path / "journal")
        assert expmip.read_journal(tmp_path / "journal")[1].tolist() == [*values, -5]
        left = search.ask().tolist()
        del search
        assert threading.active_count() == before
    finally:
        gc.enable()
    with expmip.AskTell(**BOX, relax=False, checkpoint=tmp_path / "journal") as search:
        assert search.ask().tolist() == left


def test_a_bad_tell_changes_nothing():
    search, _ = advanced()
    points = search.ask()
    for arguments, error, words in [
        ((points[0] + 1e-9, 1), ValueError, "does not await a value"),
        (([points[0], points[1] + 1e-9], [1, 2]), ValueError, "does not await a value"),
        ((points[[0, 0]], [1, 2]), ValueError, "twice"),
        ((points[0, :3], 1), ValueError, r"x must have shape \(4,\)"),
        ((points[:2], 1), ValueError, "fun must hold 2 values"),
        ((points[0], None), TypeError, "fun must hold real numbers"),
        ((points[0], 1j), TypeError, "fun must hold real numbers"),
        ((points[0], 1, [2]), ValueError, r"constraints must have shape \(0,\)"),
    ]:
        with pytest.raises(error, match=words):
            search.tell(*arguments)
    assert search.ask().tolist() == points.tolist()


def test_errors_of_the_run_reach_the_caller():
    before = threading.active_count()
    with pytest.raises(ValueError, match="not consistent"):
        expmip.AskTell([(1, 0)])
    with pytest.raises(TypeError, match="takes no 'workers'"):
        expmip.AskTell([(0, 1)], workers=2)
    with pytest.raises(ValueError, match="abb"):
        expmip.AskTell([(0, 1)], method="abb")
    row = {"type": "ineq", "fun": lambda x: 1 / int(x[0] == 0.5)}
    search = expmip.AskTell([(0, 1)], constraints=row)
    search.tell([0.5], 3)
    with pytest.raises(ZeroDivisionError) as caught:
        search.tell(search.ask()[0], 1)
    assert caught.value.expmip_result.fun == 3
    assert threading.active_count() == before


def test_maxtime_may_end_the_run_within_a_batch():
    with expmip.AskTell(**BOX, maxtime=0.1) as search:
        while not search.done:
            for x in search.ask():
                time.sleep(0.01)
                search.tell(x, bowl(x))
    assert search.result().status == 2


def test_a_warning_points_at_the_users_line():
    with (
        pytest.warns(RuntimeWarning, match="lipschitz is too small") as caught,
        expmip.AskTell([(0, 1)] * 2, lipschitz=0.01, maxfun=200) as search,
    ):
        while not search.done:
            points = search.ask()
            search.tell(points, points.sum(axis=1))
    assert [warning.filename for warning in caught] == [__file__]
