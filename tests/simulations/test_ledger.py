"""No result is lost, whichever way it comes and whichever keywords meet."""

import contextlib
import errno
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import combinations
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from simulations import logged, outcome

import expmip

pytestmark = pytest.mark.core
CUBE = [(0, 1)] * 3


def waves(x):
    return float(((x - 0.3) ** 2).sum() + 0.2 * np.sin(9 * x).sum())


@pytest.mark.parametrize("seed", range(20))
def test_keywords_in_combination_keep_the_promises(seed):
    combinations.check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(20, 220, 20))
def test_more_combinations(first):
    for seed in range(first, first + 20):
        combinations.check(seed)


def test_failures_before_a_constraint_has_told_its_length_are_parallel_and_kept(tmp_path):
    def simulate(x):
        if len(fun.calls) > 30:
            raise KeyboardInterrupt
        threads.add(threading.get_ident())
        time.sleep(0.2)
        raise RuntimeError("diverged")

    fun, threads, row = logged(simulate), set(), NonlinearConstraint(None, [0], [1])
    call = {"constraints": row, "catch": RuntimeError, "checkpoint": tmp_path / "journal"}
    with ThreadPoolExecutor(8) as pool, pytest.raises(KeyboardInterrupt) as caught:
        expmip.minimize(fun, [(0, 1)] * 4, workers=pool, **call)
    kept = len(expmip.read_journal(tmp_path / "journal")[0])
    assert kept == caught.value.expmip_result.nfev > 22 and len(threads) > 4


def test_random_points_find_where_a_simulation_works_sooner_than_the_partition():
    def fun(x):
        return (waves(x), x[:2]) if (abs(x[:3] - 0.68) < 0.16).all() else np.nan

    call = {"bounds": [(0, 1)] * 8, "constraints": NonlinearConstraint(None, 0, 1), "maxfun": 150}
    results = [expmip.minimize(fun, **call, history=True, polish=k) for k in (True, False)]
    with_random, alone = (np.argmin([*result.history["failed"], False]) for result in results)
    assert 2 * with_random < alone


@pytest.mark.parametrize("costly", [False, True])
def test_scalar_bounds_give_the_points_of_array_bounds(costly):
    def fun(x):
        return (waves(x), x[:2]) if x[0] > 0.7 else np.nan

    results = [
        expmip.minimize(
            fun, CUBE, constraints=NonlinearConstraint(None, 0, top), costly=costly, maxfun=50
        )
        for top in (0.9, [0.9, 0.9])
    ]
    assert outcome(results[0]) == outcome(results[1]) and results[0].success


@pytest.mark.parametrize("costly", [False, True])
def test_a_laboratory_that_reopens_each_day_keeps_to_its_budget(costly, tmp_path):
    out, asked = [], 0
    while True:
        with expmip.AskTell(CUBE, costly=costly, maxfun=40, checkpoint=tmp_path / "j") as search:
            for x in out:
                search.tell(x, waves(x))
            if search.done:
                break
            out = search.ask(4)
            asked += len(out)
    assert asked == search.result().nfev == len(expmip.read_journal(tmp_path / "j")[0]) == 40


@pytest.mark.parametrize("workers", [1, 16])
def test_workers_take_nothing_from_the_repeats(workers):
    noise = np.random.default_rng(0)
    fun = logged(lambda x: waves(x) + noise.normal(0, 0.05))
    with ThreadPoolExecutor(workers) as pool:
        expmip.minimize(fun, CUBE, noisy=True, costly=True, workers=pool, maxfun=100)
    assert len(fun.calls) - len({x.tobytes() for x in fun.calls}) >= 12


def test_a_result_may_come_in_while_a_repeat_is_out():
    noise, seen = np.random.default_rng(0), set()
    with expmip.AskTell(CUBE, noisy=True, maxfun=60) as search:
        while not search.done:
            for x in search.ask():
                if x.tobytes() in seen:
                    search.tell(noise.random(3), 9)
                search.tell(x, waves(x) + noise.normal(0, 0.05))
                seen.add(x.tobytes())
    assert search.result().nfev == 60 > len(seen)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_result_that_is_told_after_the_end_is_kept(restarts, tmp_path):
    call = {"bounds": CUBE, "costly": True, "f_target": 0, "checkpoint": tmp_path / "journal"}
    search = expmip.AskTell(**call)
    first, second, _ = search.ask(3)
    search.tell(first, -1)
    assert not len(search.ask(1)) and search.done
    if restarts:
        search = expmip.AskTell(**call)
    search.tell(second, -2)
    for each in search, expmip.AskTell(**call):
        assert each.done and (each.result().fun, each.result().nfev) == (-2, 2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer's signal")
def test_ctrl_c_at_any_moment_of_a_loop_leaves_it_usable():
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(150):
            with expmip.AskTell(CUBE, maxfun=10**6) as search:
                with contextlib.suppress(KeyboardInterrupt):
                    signal.setitimer(signal.ITIMER_REAL, random.uniform(0.001, 0.004))
                    # Python drops an interrupt that strikes in a finalizer.
                    deadline = time.monotonic() + 0.5
                    while time.monotonic() < deadline:
                        for x in search.ask():
                            search.tell(x, waves(x))
                x = search.ask()[0]
                search.tell(x, -9)
            assert search.result().fun == -9
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_message_and_the_history_say_why_points_failed(workers, tmp_path):
    def fun(x):
        if x[0] > 0.6:
            raise RuntimeError(f"licence server down after {x[0]} s")
        time.sleep(0.01)
        return np.nan if x[0] < 0.2 else -x[0]

    call = {"catch": RuntimeError, "maxfun": 50, "history": True, "checkpoint": tmp_path / "j"}
    call["x0"] = [[0.1], [0.5]]
    for _ in "first run", "replay":
        result = expmip.minimize(fun, [(0, 1)], workers=workers, **call)
        x, reasons, seconds = (result.history[name] for name in ("x[0]", "reason", "seconds"))
        assert f"{sum(x > 0.6)} with RuntimeError: licence server down" in result.message
        assert f"{sum(x < 0.2)} with NaN" in result.message
        assert ["licence" in reason for reason in reasons] == list(x > 0.6)
        assert (seconds[x <= 0.6] > 0.005).all()


def finished(search, fun=waves):
    while not search.done:
        for x in search.ask():
            search.tell(x, fun(x))
    return search.result()


def test_a_success_that_is_told_outweighs_an_earlier_failure(tmp_path):
    call = {"bounds": [(0, 5)], "integrality": True, "checkpoint": tmp_path / "journal"}
    first = finished(expmip.AskTell(**call), lambda x: np.nan if x[0] == 3 else abs(x[0] - 2.6))
    assert first.x[0] == 2 and "1 point failed" in first.message
    search = expmip.AskTell(**call)
    search.tell([3], 0.4)
    for result in search.result(), expmip.AskTell(**call).result():
        assert result.certified and result.x[0] == 3 and "failed" not in result.message


@pytest.mark.parametrize("row", [sum, np.square])
@pytest.mark.parametrize("is_overtaken", [False, True])
def test_a_late_result_joins_its_journal_whatever_has_happened(
    row, is_overtaken, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    call = {"constraints": NonlinearConstraint(row, 0, 9), "maxfun": 20, "checkpoint": "journal"}
    with expmip.AskTell(CUBE, **call) as late:
        (x,) = late.ask()
    if is_overtaken:
        finished(expmip.AskTell(CUBE, **call))
    monkeypatch.chdir(tmp_path.parent)
    late.tell(x + 0.1, -5)
    assert late.done and late.result().fun == -5
    assert len(expmip.read_journal(tmp_path / "journal")[0]) == 1 + 20 * is_overtaken


def test_an_error_in_a_constraint_loses_no_other_result(tmp_path):
    row, starts = NonlinearConstraint(lambda x: [1 // int(x[0] > 0), 0], 0, [9, 9]), np.eye(3)
    call = {"x0": [[0.5] * 3, *starts], "constraints": row, "checkpoint": tmp_path / "journal"}
    search = expmip.AskTell(CUBE, **call)
    with pytest.raises(ZeroDivisionError):
        search.tell(starts[[1, 0]], [1, 2])
    search.tell([0.5] * 3, 3)
    assert expmip.read_journal(tmp_path / "journal")[1].tolist() == [2, 3]


def test_a_journal_stays_whole_if_its_wider_form_cannot_be_written(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    row = NonlinearConstraint(lambda x: np.nan if x[0] > 0.2 else x, 0, 1)
    call = {"constraints": row, "checkpoint": tmp_path / "journal"}
    expmip.minimize(waves, CUBE, **call, maxfun=1)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        expmip.minimize(waves, CUBE, **call, maxfun=30)
    assert os.listdir(tmp_path) == ["journal"] and len(expmip.read_journal(call["checkpoint"])[0])
    assert expmip.minimize(waves, CUBE, **call, maxfun=30).success
    assert expmip.read_journal(call["checkpoint"])[2].shape == (30, 3)
