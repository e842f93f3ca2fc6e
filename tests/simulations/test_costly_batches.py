"""``costly=True`` with workers, `AskTell.ask(k)` and journals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from simulations import LIMITS, OPTIMUM, SPACE, logged, outcome, simulate

import expmip
from expmip._hosting._workers import _sources

pytestmark = pytest.mark.core

PROBLEM = {"bounds": SPACE, "constraints": LIMITS, "costly": True}


def test_every_batch_is_as_wide_as_the_workers(monkeypatch):
    def counting_map(function, items):
        widths.append(len(items))
        return [*map(function, items)]

    widths = []
    monkeypatch.setattr(_sources, "usable_cores", lambda: 8)
    result = expmip.minimize(simulate, **PROBLEM, workers=counting_map, maxfun=124)
    assert widths == [8] * 15 + [4] and result.fun == pytest.approx(OPTIMUM, abs=1e-3)


def test_the_points_depend_on_the_number_of_workers_alone():
    with ThreadPoolExecutor(3) as pool:
        threads = expmip.minimize(simulate, **PROBLEM, workers=pool, maxfun=30)
    assert outcome(threads) == outcome(expmip.minimize(simulate, **PROBLEM, workers=3, maxfun=30))


def test_ask_gives_as_many_as_asked_for():
    seen = []
    with expmip.AskTell(**PROBLEM, maxfun=60) as search:
        for k in [5, 1, 16, 2, 3, 16, 1, 9]:
            points = search.ask(k)
            assert len(points) == k
            for p in reversed(points):
                search.tell(p, simulate(p))
            seen += points
        points = search.ask(20)
        assert len(points) == 7 and not search.ask(1)
        for p in points:
            search.tell(p, simulate(p))
        assert search.done and search.result().nfev == 60
    assert len({repr(p) for p in seen + points}) == 60


@pytest.mark.parametrize("first_is_lost", [False, True])
def test_a_worker_that_is_free_gets_a_new_point_at_once(first_is_lost):
    with expmip.AskTell(**PROBLEM, maxfun=200) as search:
        running = search.ask(4 + first_is_lost)[first_is_lost:]
        for turn in range(90):
            p = running.pop(turn * 7 % 4)
            search.tell(p, simulate(p))
            (new,) = search.ask(1)
            assert new not in running
            running.append(new)
        result = search.result()
    assert result.nfev == 90 and result.fun == pytest.approx(OPTIMUM, abs=1e-3)


def test_without_costly_ask_shares_out_the_batch():
    with expmip.AskTell([(0, 1)] * 5) as search:
        while len(batch := search.ask()) < 4:
            search.tell(batch, batch.sum(axis=1))
        assert search.ask(1).shape == (0, 5)
        search.tell(batch, batch.sum(axis=1))
        first, rest = search.ask(1), search.ask(999)
        assert [*first.tolist(), *rest.tolist()] == search.ask().tolist()
        with pytest.raises(ValueError, match="k must be"):
            search.ask(0)


@pytest.mark.filterwarnings("ignore:the code of the functions")
@pytest.mark.parametrize("workers", [3, 1, 5])
def test_a_resumed_run_repeats_no_evaluation(workers, tmp_path):
    def failing(p):
        if len(before.calls) > 31:
            raise KeyboardInterrupt
        return before(p)

    def run(fun, count, **keywords):
        with ThreadPoolExecutor(count) as pool:
            return expmip.minimize(fun, **PROBLEM, workers=pool, maxfun=60, **keywords)

    before, after, path = logged(simulate), logged(simulate), tmp_path / "journal"
    with pytest.raises(KeyboardInterrupt):
        run(failing, 3, checkpoint=path)
    kept = len(expmip.read_journal(path)[0])
    result = run(after, workers, checkpoint=path, history=True)
    x = expmip.read_journal(path)[0]
    assert 30 <= kept == 60 - len(after.calls) and len({p.tobytes() for p in x}) == len(x) == 60
    assert result.nfev == len(result.history["fun"]) == 60
    if workers == 3:
        assert outcome(result) == outcome(run(simulate, 3))


GATED = {
    "bounds": [(-1, 1)] * 3,
    "constraints": NonlinearConstraint(lambda x: x @ x, 0.5, 0.9, keep_feasible=True),
    "costly": True,
    "maxfun": 48,
}


def test_refused_points_are_replaced():
    with expmip.AskTell(**GATED) as search:
        for _ in range(3):
            points = search.ask(16)
            assert len(points) == 16
            search.tell(points, points.sum(axis=1))


def test_refused_points_do_not_end_a_replay(tmp_path):
    expmip.minimize(sum, **GATED | {"maxfun": 22}, checkpoint=tmp_path / "journal")
    resumed = expmip.minimize(sum, **GATED, checkpoint=tmp_path / "journal")
    assert outcome(resumed) == outcome(expmip.minimize(sum, **GATED))


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("k", [1, 4])
def test_a_noisy_run_asks_for_its_repeats(costly, k):
    rng, told = np.random.default_rng(k), 0
    with expmip.AskTell([(-1, 1)] * 3, costly=costly, noisy=True, maxfun=60) as search:
        while not search.done:
            points = search.ask(k)
            assert len(points)
            for x in points[::-1]:
                search.tell(x, x @ x + 0.1 * rng.normal())
            told += len(points)
    assert search.result().nfev == told == 60


def test_a_point_may_come_back_after_the_run_has_ended():
    with expmip.AskTell([(0, 1)], costly=True, f_target=0) as search:
        first, *others = search.ask(3)
        search.tell(first, -1)
        search.ask(1)
        assert search.done
        for x in others:
            search.tell(x, 1)
    assert search.result().fun == -1
