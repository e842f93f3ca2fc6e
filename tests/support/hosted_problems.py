"""Functions that worker processes can import, and ways to compare two runs."""

import ctypes
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

# Even with no dashboard, Dask's scheduler serves HTTP, and would take port 8787 for it.
ON_FREE_PORTS = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}
BOX = {"bounds": [(0, 30), (-2, 3), (-1, 2), (-9, 9)], "integrality": [True, False, False, True]}


def bowl(x):
    """Takes one point or columns of them, and rounds alike either way."""
    a, b, c = x[0] - 2.6, x[1] - x[0] / 4, x[2] * x[3] - 1.3
    return a * a + abs(b) + c * c


def limits(x):
    return np.array([x[0] * x[1], x[2] + x[0] - x[3]])


# Scalar bounds, so that the run must learn the constraint's length.
ROWS = [NonlinearConstraint(limits, -np.inf, 2.5), LinearConstraint([1, 1, 0, 1], ub=20)]
PROBLEM = {**BOX, "constraints": ROWS, "maxfun": 200}
# An uneven list bends the linear row, which adds a function that is not the user's.
LISTED = {**PROBLEM, "discrete": {1: [-2, 0.1, 0.5, 0.75, 3]}}


def in_c(fun):
    """A function pointer, which counts as compiled."""
    kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    return kind(lambda n, x: fun(np.array(x[:n])))


def outcome(result):
    """All of a result, in a form that == compares."""
    plain = {name: np.asarray(value).tolist() for name, value in result.items() if name != "trace"}
    return plain | {"trace": [outcome(record) for record in result.get("trace", ())]}


def logged(x, log):
    """Appends x to a file, from whatever process it runs in."""
    with open(log, "ab", buffering=0) as file:
        file.write(x.tobytes())
    return bowl(x)


def logged_points(log):
    return np.fromfile(log).reshape(-1, 4) if os.path.exists(log) else np.empty((0, 4))


def laden(x, log, cargo):
    return logged(x, log)


class Cargo:
    """Adds a byte to a file each time that it is unpickled."""

    def __init__(self, tally):
        self.tally = tally

    def __setstate__(self, state):
        self.tally = state["tally"]
        with open(self.tally, "ab") as file:
            file.write(b".")


def jobs_held():
    gc.collect()
    return sum(type(value).__name__ == "Job" for value in gc.get_objects())


class Faulty:
    """`bowl`, but for one point, where it calls `fault`."""

    def __init__(self, point, fault):
        self.point, self.fault = list(point), fault

    def __call__(self, x):
        if x.tolist() == self.point:
            self.fault()
        return bowl(x)


class Picky(Exception):
    def __init__(self, first, second):  # so that it pickles, but does not unpickle
        super().__init__(f"{first} {second}")


def raise_picky():
    raise Picky("picky", "words")


def raise_lookup():
    raise LookupError("no such mesh")


def die():
    os._exit(9)


def die_once(x, marker):
    if x[0] < 5 and not os.path.exists(marker):
        Path(marker).touch()
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return bowl(x)


def stalling(x, log, stall):
    """Once 40 points are logged, a call leaves its process's id in the folder `stall` and hangs."""
    if os.path.isdir(stall) and len(logged_points(log)) >= 40:
        Path(stall, str(os.getpid())).touch()
        time.sleep(600)
    return logged(x, log)


def start_method():
    """That of the tests, which `--start-method` may have chosen."""
    return multiprocessing.get_start_method()


def start_script(code, folder, **environment):
    """Runs code in a new Python, in a process group of its own, with this module's names."""
    header = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
    header += "import expmip\nfrom hosted_problems import *\n"
    header += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    header += f"multiprocessing.set_start_method({start_method()!r})\n"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", header + code]
    environment = os.environ | environment
    return subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **pipes)


def run_script(code, folder, **environment):
    """What the code prints. A crash or a hang in it fails only the test."""
    with start_script(code, folder, **environment) as child:
        try:
            output, errors = child.communicate(timeout=600)  # under Wine, a worker takes seconds
        finally:
            child.kill()
    assert child.returncode == 0, errors
    return output


def wait_until(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError
