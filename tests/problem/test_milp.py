"""The calls of HiGHS: what may cut them short, and what they leave behind."""

import itertools
import os
import shutil
import subprocess
import sys
import threading

import highspy
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from slow_cases import slow

import expmip
from expmip._base._settings import Settings
from expmip._highs import LinearProgram, solve_milp


@pytest.mark.parametrize("seed", range(8))
def test_a_milp_agrees_with_enumeration(seed):
    random = np.random.default_rng(seed)
    matrix, cost = random.integers(-6, 7, (3, 5)).astype(float), random.normal(size=5)
    lower = random.integers(-9, 9, 3).astype(float)
    upper = lower + np.array([0, 1, np.inf])
    points = np.array(list(itertools.product(range(3), repeat=5)))
    inside = ((lower <= points @ matrix.T) & (points @ matrix.T <= upper)).all(axis=1)
    box = np.zeros(5), np.full(5, 2.0)
    answer = solve_milp(cost, (matrix, lower, upper), box, np.ones(5, bool), nodes=1000, gap=0)
    assert answer.looks_infeasible == (not inside.any())
    if inside.any():
        assert answer.x @ cost == pytest.approx((points[inside] @ cost).min())


def test_a_model_that_highs_refuses_is_not_called_infeasible():
    rows = np.array([[1e30, 1.0]]), np.zeros(1), np.ones(1)
    answer = solve_milp(np.ones(2), rows, (np.zeros(2), np.ones(2)), np.ones(2, bool), nodes=10)
    assert answer.x is None and not answer.looks_infeasible


ENDLESS_MILP = """
import os, signal, threading
import numpy as np
from expmip._highs import solve_milp

signal.signal(signal.SIGINT, signal.default_int_handler)
matrix = np.random.default_rng(0).integers(0, 100, (15, 140)).astype(float)  # a market split
half, box = matrix.sum(axis=1) // 2, (np.zeros(140), np.ones(140))
timer = threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT])
try:
    timer.start()
    solve_milp(box[0], (matrix, half, half), box, box[1] == 1, nodes=10**9)
except KeyboardInterrupt:
    for thread in threading.enumerate()[1:]:
        thread.join()
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.slow
def test_ctrl_c_ends_a_milp_that_would_run_for_days():
    run = subprocess.run([sys.executable, "-c", ENDLESS_MILP], capture_output=True, timeout=120)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"interrupted\n", b"")


def test_maxtime_ends_the_search_for_implied_bounds(monkeypatch):
    clock = [0.0]

    def slow_solve(program, solve=LinearProgram.solve):
        clock[0] += 40
        return solve(program)

    monkeypatch.setattr(LinearProgram, "solve", slow_solve)
    monkeypatch.setattr(Settings, "seconds_left", lambda settings: settings.maxtime - clock[0])
    rows = LinearConstraint(np.eye(8) + 1, -1, 1)  # bounded, though propagation cannot tell
    result = expmip.minimize(np.sum, [(None, None)] * 8, constraints=rows, maxtime=100)
    assert clock[0] == 120 and result.status == 2 and result.success


def run_alone(script, **environment):
    run = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        timeout=120,
        env=os.environ | environment,
    )
    assert (run.returncode, run.stderr) == (0, b"")
    return run.stdout.split()


def test_a_program_that_cycles_is_cut_off(monkeypatch):
    """HiGHS 1.16 then heeds neither its iteration limit nor a callback."""
    limits, run = [], highspy.Highs.run

    def watched(highs):
        limits.append(highs.getOptionValue("time_limit")[1] - highs.getRunTime())
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    rows = LinearConstraint([[3, 5, 7], [5, 3, 2]], [30, 19.5], [30, 20.5])
    solve_milp(
        np.ones(3),
        (rows.A, rows.lb, rows.ub),
        np.outer([-9, 9], [1.0] * 3),
        np.ones(3, bool),
        nodes=9,
    )
    program = LinearProgram(1)
    program.solve()
    assert 30 > limits[0] > 5 > limits[-1]


USERS_OWN_HIGHS = """
import os, highspy, numpy as np, expmip
from scipy.optimize import LinearConstraint

def own(threads):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", threads)
    highs.addVars(1, np.zeros(1), np.ones(1))
    highs.run()
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

def ours():
    rows = LinearConstraint([[3, 5, 7, 0], [5, 3, 2, 0]], [30, 19.5], [30, 20.5])
    return expmip.minimize(
        lambda x: x[0] * x[1] + np.sin(x[3]) * x[3], [(-9, 9)] * 4, integrality=[1, 1, 1, 0],
        constraints=rows, method="abb", maxtime=60,
    )

def threads():
    return len(os.listdir("/proc/self/task"))

before, first = threads(), ours()
print(first.certified, threads() == before, own(THREADS))
second = ours()
print(second.certified, (second.nfev, second.dual_bound) == (first.nfev, first.dual_bound))
print(own(THREADS))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
@pytest.mark.parametrize("threads", [slow(1), 3])
def test_the_users_own_highs_works_before_and_after(threads):
    assert run_alone(USERS_OWN_HIGHS.replace("THREADS", str(threads))) == [b"True"] * 6


FORKED_MILPS = """
import numpy as np, expmip
from scipy.optimize import Bounds, LinearConstraint, milp

def fun(x):
    weights = np.random.default_rng(0).integers(9, 99, (4, 16))
    rows = LinearConstraint(weights, ub=400 + x[0])
    return milp(-weights.sum(axis=0), constraints=rows, integrality=1, bounds=Bounds(0, 1)).fun

# The first point on these rows takes a MILP, before the workers start.
matrix = np.random.default_rng(0).integers(-99, 99, (2, 8))
sides = matrix @ [1, 3, 3, 0, 2, 3, 0, 0]
rows = LinearConstraint(matrix, sides, sides)
result = expmip.minimize(fun, [(0, 3)] * 8, integrality=True, constraints=rows, workers=2, maxfun=4)
print(result.success)
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="preloads a library")
@pytest.mark.slow
def test_workers_can_solve_milps_on_a_machine_with_many_cores(tmp_path):
    source, library = tmp_path / "cores.c", tmp_path / "cores.so"
    source.write_text("int get_nprocs(void) { return 8; }")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    assert run_alone(FORKED_MILPS, LD_PRELOAD=str(library))[-1] == b"True"


WIDE_INTEGERS = """
import threading, numpy as np, expmip
from scipy.optimize import LinearConstraint

rows = LinearConstraint([[1, -1], [-1, 1.000000001]], [3, 0])
result = expmip.minimize(
    lambda x: x[1] ** 2, [(0, 12e9)] * 2, integrality=True, constraints=rows, relax=False,
    method="abb", maxtime=0.5,
)
print(result.success, threading.active_count())
"""


@pytest.mark.slow
def test_integers_beyond_32_bits_leave_no_solve_running():
    assert run_alone(WIDE_INTEGERS) == [b"True", b"1"]


def test_a_solve_that_heeds_no_limit_is_left_behind(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(highspy.Highs, "run", lambda _: released.wait(600))
    monkeypatch.setattr("expmip._highs._milp._SECONDS_TO_CANCEL", 0)
    rows, box = (np.ones((1, 2)), np.ones(1), np.ones(1)), (np.zeros(2), np.ones(2))
    answer = solve_milp(np.ones(2), rows, box, np.ones(2, bool), nodes=1, seconds=0)
    released.set()
    assert answer == (None, False)
