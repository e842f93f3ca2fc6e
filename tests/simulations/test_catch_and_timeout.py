"""Simulations that raise, die and hang."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import hosted_problems as hosted
import numpy as np
import pytest
from running import processes_with
from scipy.optimize import NonlinearConstraint
from simulations import outcome
from slow_cases import quick_only, slow

import expmip

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, or a fork")
BOX = [(-2, 3), (-2, 3)]


def failing(how):
    def fun(x):
        return how() if x[0] < 0.6 else (x[0] - 2) ** 2 + (x[1] - 1) ** 2

    return fun


def diverge():
    raise RuntimeError("the mesh is tangled")


@pytest.mark.parametrize("how", ["raises", "raises in a worker", "dies", "exits", "columns"])
def test_a_caught_failure_is_a_nan(how):
    expected = expmip.minimize(failing(lambda: np.nan), BOX, maxfun=60)
    fun, keywords = {
        "raises": (failing(diverge), {}),
        "raises in a worker": (failing(diverge), {"workers": 2}),
        "dies": (failing(lambda: os._exit(9)), {"workers": 2}),
        "exits": (failing(sys.exit), {}),
        "columns": (lambda xs: [failing(diverge)(x) for x in xs.T], {"vectorized": True}),
    }[how]
    result = expmip.minimize(fun, BOX, maxfun=60, catch=(RuntimeError, SystemExit), **keywords)
    assert outcome(result) == outcome(expected)
    assert result.nfail > 0 and result.fun < 1e-6


def valley(x):
    return (x[0] - 7) ** 2 + (x[1] - 2) ** 2


GRID = {"bounds": [(0, 9), (0, 3)], "integrality": True, "relax": False}


def crowded_point():
    """One from the widest batch of a run on the grid."""
    batches = []
    expmip.minimize(lambda xs: batches.append(xs.T) or valley(xs), vectorized=True, **GRID)
    widest = max(batches, key=len)
    assert len(widest) > 3
    return next(x for x in widest if valley(x))


@pytest.mark.parametrize("culprit", quick_only(["objective"], ["objective", "constraint", "pair"]))
@pytest.mark.parametrize(
    ("how", "keywords"),
    [
        (lambda: os._exit(9), {"timeout": 100}),
        (lambda: os._exit(9), {"catch": OSError, "workers": 2}),
        slow(lambda: time.sleep(1000), {"timeout": 1}),
        slow(lambda: time.sleep(1000), {"timeout": 1, "workers": 3}),
        (lambda: np.nan, {}),
        (lambda: np.nan, {"workers": map}),
        (diverge, {"catch": RuntimeError, "workers": ThreadPoolExecutor(2)}),
    ],
    ids=["dies", "dies in two", "hangs", "hangs in three", "NaN", "NaN in a map", "raises"],
)
def test_a_vectorized_call_fails_only_the_point_at_fault(how, keywords, culprit, tmp_path):
    bad = crowded_point()

    def fragile(fun):
        return lambda xs: how() if (bad == xs.T).all(axis=1).any() else fun(xs)

    fun, row = {
        "objective": (fragile(valley), lambda xs: xs[0]),
        "constraint": (valley, fragile(lambda xs: xs[0])),
        "pair": (fragile(lambda xs: (valley(xs), xs[0])), None),
    }[culprit]
    keywords = keywords | {"constraints": NonlinearConstraint(row, [-1], [99]), **GRID}
    result = expmip.minimize(fun, vectorized=True, checkpoint=tmp_path / "journal", **keywords)
    assert (result.fun, result.nfail, result.nfev, result.certified) == (0, 1, 40, True)
    x, values, rows = expmip.read_journal(tmp_path / "journal")
    assert len(x) == 40 and x[np.isnan(values + rows[:, 0])].tolist() == [bad.tolist()]


@pytest.mark.parametrize("failure", [np.nan, (np.nan, np.full(2, np.nan))])
def test_a_vectorized_call_with_a_gradient_fails_only_the_points_at_fault(failure, tmp_path):
    def paired(xs):
        return failure if (xs[0] < 3).any() else (valley(xs), 2 * (xs - [[7], [2]]))

    keywords = {"jac": True, "vectorized": True, "maxfun": 60, "checkpoint": tmp_path / "journal"}
    assert expmip.minimize(paired, GRID["bounds"], **keywords).nfail > 0
    x, values, _ = expmip.read_journal(tmp_path / "journal")
    assert np.isnan(values).tolist() == (x[:, 0] < 3).tolist()


def test_points_that_are_late_only_together_do_not_fail():
    def plodding(xs):
        time.sleep(1000 if xs.shape[1] > 1 else 0)
        return valley(xs)

    result = expmip.minimize(plodding, vectorized=True, timeout=0.5, maxfun=5, **GRID)
    assert (result.nfev, result.nfail) == (5, 0)


def test_other_errors_and_ctrl_c_are_not_caught():
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(RuntimeError):
        expmip.minimize(failing(diverge), BOX, catch=OSError)
    with pytest.raises(KeyboardInterrupt):
        expmip.minimize(failing(interrupt), BOX, catch=BaseException)


@pytest.mark.parametrize("workers", [1, 2])
def test_no_constraint_is_called_where_the_objective_raised(workers):
    def rows(x):
        assert x[0] >= 0.6
        return x

    limits = NonlinearConstraint(rows, -9, 1.5)
    result = expmip.minimize(
        failing(diverge), BOX, constraints=limits, catch=RuntimeError, workers=workers, maxfun=150
    )
    assert result.x == pytest.approx([1.5, 1], abs=1e-4)


@pytest.mark.parametrize("constraints", [(), NonlinearConstraint(np.sin, 0, 1)])
@pytest.mark.parametrize(
    ("how", "keywords", "reason"),
    [
        (diverge, {"catch": RuntimeError}, "RuntimeError: the mesh is tangled"),
        (diverge, {"catch": RuntimeError, "workers": 2}, "RuntimeError: the mesh is tangled"),
        (lambda: os._exit(9), {"timeout": 100}, "died with exit code 9"),
        (lambda: time.sleep(1000), {"timeout": 0.02}, "timeout of 0.02 s"),
    ],
)
def test_if_all_fail_the_message_shows_the_first_error(how, keywords, reason, constraints):
    result = expmip.minimize(lambda x: how(), BOX, maxfun=4, constraints=constraints, **keywords)
    assert not result.success and result.nfail == result.nfev == 4
    assert reason in result.message


@linux
@pytest.mark.parametrize("workers", [1, 3])
def test_a_timeout_ends_the_programs_too(workers, tmp_path):
    sleeper = ["sh", "-c", "sleep 1000; true", tmp_path]

    def hang():
        subprocess.Popen(sleeper, start_new_session=True)
        subprocess.run(["sh", "-c", 'setsid sh -c "sleep 1000; true" "$0" &', tmp_path])
        subprocess.run(sleeper)

    result = expmip.minimize(failing(hang), BOX, maxfun=8, timeout=0.4, workers=workers)
    assert result.nfail > 0 and result.success
    hosted.wait_until(lambda: not processes_with(tmp_path))


# It says that it lives by holding a port, which is the same on every system.
LISTENER = """
import pathlib, socket, sys, time
server = socket.create_server(("127.0.0.1", 0))
pathlib.Path(sys.argv[1], str(server.getsockname()[1])).touch()
time.sleep(600)
"""
STARTER = "import subprocess, sys; subprocess.Popen([sys.executable, *sys.argv[1:]])"


def leave_programs(folder):
    """A child, and a grandchild whose parent has ended."""
    subprocess.Popen([sys.executable, "-c", LISTENER, folder])
    subprocess.run([sys.executable, "-c", STARTER, "-c", LISTENER, folder])
    hosted.wait_until(lambda: len(os.listdir(folder)) == 2)


def is_free(port):
    with socket.socket() as probe, contextlib.suppress(OSError):
        probe.bind(("127.0.0.1", port))
        return True
    return False


@pytest.mark.parametrize(
    ("how", "timeout", "failures"),
    [slow(lambda: time.sleep(600), 8, 1), (hosted.die, 100, 1), slow(lambda: 0.0, 100, 0)],
    ids=["hangs", "dies", "returns"],
)
def test_no_program_outlives_its_worker(how, timeout, failures, tmp_path):
    def fun(x):
        leave_programs(tmp_path)
        assert not any(is_free(int(port)) for port in os.listdir(tmp_path))
        return how()

    assert expmip.minimize(fun, BOX, maxfun=1, timeout=timeout).nfail == failures
    first, second = map(int, os.listdir(tmp_path))
    hosted.wait_until(lambda: is_free(first) and is_free(second))


@linux
def test_a_timeout_ends_compiled_code():
    numba = pytest.importorskip("numba")

    @numba.cfunc("float64(intc, CPointer(float64))")
    def spin(n, x):
        total = 1.0
        while x[0] < 0.6 and total > 0:
            total = np.cos(total)
        return x[0] * total

    result = expmip.minimize(spin, [(0, 1)], x0=[[0.5], [0.9]], maxfun=2, timeout=2)
    assert result.nfail > 0 and result.success


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"timeout": 0}, "timeout"),
        ({"timeout": "1"}, "timeout"),
        ({"timeout": 1, "workers": ThreadPoolExecutor(1)}, "must be a count"),
        ({"catch": RuntimeError()}, "catch"),
        ({"catch": "RuntimeError"}, "catch"),
        ({"catch": OSError, "method": "abb"}, "abb"),
    ],
)
def test_what_is_refused(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        expmip.minimize(pytest.fail, BOX, **keywords)


SCRIPT = """
import multiprocessing, os, subprocess, sys, zlib
import expmip
from simulations import LIMITS, SPACE, outcome, simulate

def flaky(p, folder):
    with open(f"{folder}/log", "a") as log:
        print(p, file=log)
    luck = zlib.crc32(repr(p).encode()) % 30
    stalls = os.path.exists(f"{folder}/stall") and os.path.getsize(f"{folder}/log") > 3000
    if luck == 0 or stalls:
        if stalls:
            open(f"{folder}/stalled", "w").close()
        subprocess.run(["sh", "-c", "sleep 1000; true", f"{folder}/sleeper"])
    if luck == 1:
        os._exit(1)
    if luck < 5:
        raise RuntimeError
    return simulate(p)

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[2])
    print(outcome(expmip.minimize(
        flaky, SPACE, sys.argv[1], constraints=LIMITS, maxfun=100, workers=2, timeout=2,
        catch=RuntimeError, checkpoint=f"{sys.argv[1]}/journal",
    )))
"""


@linux
@pytest.mark.slow
def test_a_run_is_killed_and_resumed(tmp_path):
    (tmp_path / "run.py").write_text(SCRIPT)
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}

    def start(folder):
        folder.mkdir(exist_ok=True)
        command = [sys.executable, tmp_path / "run.py", folder, hosted.start_method()]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    broken.mkdir()
    (broken / "stall").touch()
    with start(whole) as unbroken:
        with start(broken) as child:
            hosted.wait_until((broken / "stalled").exists)
            child.kill()
        hosted.wait_until(lambda: not processes_with(broken))
        kept = expmip.read_journal(broken / "journal", history=True)
        (broken / "stall").unlink()
        (broken / "log").unlink()
        with start(broken) as child:
            assert child.stdout.read() == unbroken.stdout.read() != ""
    assert kept["failed"].any()
    assert len((broken / "log").read_text().splitlines()) == 100 - len(kept["fun"])
