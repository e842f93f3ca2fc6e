"""Workers compute the same function under every start method. Each case is a script."""

import importlib.util
import multiprocessing
import os
import subprocess
import sys

import pytest
from hosted_problems import run_script
from slow_cases import quick_only, slow

METHODS = multiprocessing.get_all_start_methods()
every_method = pytest.mark.parametrize("method", quick_only(["spawn"], METHODS))
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs a fork")

HEADER = """
import functools, multiprocessing, os, sys, threading, warnings
import numpy as np
import expmip

def best(fun, **keywords):
    '''The best of 0 to 9, which is 7 in every case below.'''
    keywords = {"integrality": True, "relax": False} | (keywords or {"timeout": 100})
    result = expmip.minimize(fun, [(0, 9)], **keywords)
    assert result.certified and not result.nfail, result.message
    return int(result.x[0])

if __name__ == "__main__":
    multiprocessing.set_start_method(os.environ["METHOD"])
"""


def run(code, method, folder, as_file=True, header=HEADER):
    """The words that it prints, and its warnings."""
    (folder / "script.py").write_text(header + code)
    done = subprocess.run(
        [sys.executable, *(["script.py"] if as_file else ["-c", header + code])],
        cwd=folder,
        env=os.environ | {"METHOD": method},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr


GLOBALS = """
print("top", flush=True)
TARGET, WEIGHTS = 0, {"x": 0}

class Settings:
    shift = 5

@functools.cache
def distance(n):
    return abs(n - TARGET) if n < 10 else distance(9)

def cost(x):
    assert np.geterr()["over"] == "raise"
    return WEIGHTS["x"] * distance(x[0] + Settings.shift)

np.seterr(over="raise")
if __name__ == "__main__":
    TARGET, WEIGHTS["x"], Settings.shift = 7, 1, 0
    print(best(cost), best(cost, workers=2))
"""


@every_method
@pytest.mark.parametrize("as_file", [True, slow(False)], ids=["file", "no file"])
def test_the_script_runs_once_and_workers_see_its_globals(method, as_file, tmp_path):
    assert run(GLOBALS, method, tmp_path, as_file) == (["top", "7", "7"], "")


UNGUARDED = """
import multiprocessing, os, expmip
multiprocessing.set_start_method(os.environ["METHOD"])

def simulate(p):
    return abs(p["n"] - 7)

print(expmip.minimize(simulate, {"n": expmip.Integer(0, 9)}, timeout=100).x["n"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_script_needs_no_guard(method, tmp_path):
    assert run(UNGUARDED, method, tmp_path, header="") == (["7"], "")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_module_may_start_a_run_as_it_is_imported(method, tmp_path):
    once = "import os; os.mkdir('imported')"
    (tmp_path / "study.py").write_text(once + UNGUARDED)
    assert run("import study", method, tmp_path, header="") == (["7"], "")


MODEL = """
import functools, threading
from plant import units

MISSING, TARGET = object(), 0

class Rig:
    gain = 0

    def __init__(self):
        self.lock, self.offset = threading.Lock(), 0

RIG = Rig()

@functools.cache
def distance(n):
    import late
    return abs(n - TARGET - RIG.offset - Rig.gain - units.BIAS - late.EXTRA[0])

def cost(x, option=MISSING):
    assert option is MISSING
    with RIG.lock:
        return distance(x[0])
"""
MODULES = """
import late, model, plant.units

model.TARGET, model.RIG.offset, model.Rig.gain = 3, 1, 1
if __name__ == "__main__":
    plant.units.BIAS = late.EXTRA[0] = 1
    print(best(model.cost))
"""


@every_method
def test_workers_see_what_was_set_in_the_users_modules(method, tmp_path):
    (tmp_path / "plant").mkdir()
    (tmp_path / "plant" / "units.py").write_text("BIAS = 0")
    (tmp_path / "late.py").write_text("EXTRA = [0]")
    (tmp_path / "model.py").write_text(MODEL)
    assert run(MODULES, method, tmp_path) == (["7"], "")


CONFIG = """
import functools
AUTO = object()
mode, STATE, SETTINGS, OLD = AUTO, {"x": 0}, {"inner": {"goal": 0}}, [7]
INNER, last = SETTINGS["inner"], 0

class Unloadable(Exception):
    def __init__(self, a, b):
        super().__init__(a)

UNUSED = Unloadable(1, 2)

def simulate(x):
    global last
    STATE["x"] = last = x[0]

def reader():
    return lambda: last

def default(settings=SETTINGS): return settings["inner"]["goal"]
def keyword(*, inner=INNER): return inner["goal"]
def rebound(old=OLD): return old[0]

@functools.cache
def cached(inner=INNER): return inner["goal"]

def given(inner):
    return lambda f: functools.wraps(f)(lambda: f(inner))

@given(INNER)
def decorated(inner): return inner["goal"]

class Model:
    def __init__(self, inner=INNER):
        self.goal = inner["goal"]
"""
SHARED = """
import config, other
from config import AUTO, INNER, STATE, simulate
from installed import NOTHING, is_nothing

def cost(x, state, read):
    simulate(x)
    goals = config.default, config.keyword, config.rebound, config.cached, config.decorated
    checks = {goal.__name__: goal() == 7 for goal in goals} | {
        "method": config.Model().goal == 7,
        "script": STATE["x"] == x[0],
        "modules": other.STATE is config.STATE and other.HELD[0] is config.SETTINGS,
        "args": state is STATE,
        "nested": INNER is config.SETTINGS["inner"],
        "sentinel": config.mode is AUTO,
        "library's sentinel": is_nothing(NOTHING),
        "closure": read() == x[0],
    }
    assert all(checks.values()), [name for name in checks if not checks[name]]
    return abs(x[0] - 7)

if __name__ == "__main__":
    INNER["goal"], config.OLD = 7, [0]
    for keywords in {"timeout": 100}, {"workers": 2}:
        print(best(lambda *a: cost(*a), args=(STATE, config.reader()), **keywords))
"""


@pytest.mark.parametrize("method", quick_only(["spawn", "fork"], METHODS))
def test_an_object_with_several_names_stays_one_object(method, tmp_path):
    (tmp_path / "config.py").write_text(CONFIG)
    (tmp_path / "other.py").write_text("from config import STATE, SETTINGS\nHELD = (SETTINGS,)")
    (libraries := tmp_path / "site-packages").mkdir()
    (libraries / "installed.py").write_text(
        "NOTHING = object()\ndef is_nothing(value): return value is NOTHING"
    )
    code = "sys.path.append('site-packages')" + SHARED
    assert run(code, method, tmp_path) == (["7", "7"], "")


HIDDEN = """
import queue
SETTINGS, JOBS = {"goal": 7}, queue.Queue()
JOBS.put(SETTINGS)

def cost(x):
    return abs(x[0] - JOBS.queue[0]["goal"])
"""


@pytest.mark.parametrize("goal", [3, slow(7)])
def test_a_change_that_cannot_reach_an_unpicklable_holder_draws_a_warning(goal, tmp_path):
    (tmp_path / "model.py").write_text(HIDDEN)
    code = f"import model; model.SETTINGS['goal'] = {goal}; best(model.cost)"
    _, warnings = run(code, "spawn", tmp_path)
    assert ("model.JOBS cannot be pickled" in warnings) == (goal != 7)


def test_a_change_that_cannot_be_loaded_draws_a_warning(tmp_path):
    (tmp_path / "config.py").write_text(CONFIG)
    code = "import config; config.UNUSED.args = (3,); best(lambda x: config.last + x[0])"
    assert "config.UNUSED cannot be pickled and loaded" in run(code, "spawn", tmp_path)[1]


COPIED = """
import config
from config import AUTO, STATE
with multiprocessing.Pool(1) as pool:
    best(lambda x: x[0] + STATE["x"] + (config.mode is AUTO), workers=pool)
"""


@linux
def test_a_pool_that_gets_copies_of_a_modules_variables_draws_a_warning(tmp_path):
    (tmp_path / "config.py").write_text(CONFIG)
    assert "copy of config.AUTO, config.mode, config.STATE," in run(COPIED, "fork", tmp_path)[1]


REOPENED = """
class Session:
    def __init__(self):
        self.pid = os.getpid()

    def __setstate__(self, state):
        self.__init__()

print(best(lambda x, s: abs(x[0] - 7 * (s.pid == os.getpid())), args=(Session(),), workers=2))
"""


@linux
def test_a_fork_copies_an_object_that_says_how_it_is_copied(tmp_path):
    assert run(REOPENED, "fork", tmp_path) == (["7"], "")


UNPICKLABLE_GLOBALS = """
class Rig:
    def __init__(self):
        self.lock, self.offset = threading.Lock(), 0

RIG, TARGET = Rig(), 0

def cost(x):
    with RIG.lock:
        return abs(x[0] - TARGET - RIG.offset)

if __name__ == "__main__":
    TARGET, RIG.offset = 4, 3
    print(best(lambda x: cost(x)), best(cost, workers=2))
"""


@every_method
def test_an_import_makes_the_globals_that_cannot_be_pickled(method, tmp_path):
    words, warnings = run(UNPICKLABLE_GLOBALS, method, tmp_path)
    assert words == ["7", "7"]
    assert ("import the script to make RIG," in warnings) == (method != "fork")


ONLY_IN_THIS_PROCESS = """
import ctypes, sqlite3

def table(goal):
    database = sqlite3.connect(":memory:")
    database.execute(f"create table goals as select {goal}")
    return database

def distance(x, database):
    return abs(x[0] - database.execute("select * from goals").fetchone()[0])

def cost(x):
    return distance(x, DATABASE)

def attempt(fun, **keywords):
    try:
        print(best(fun, **keywords))
    except TypeError as error:
        print("C" if "is a C function" in str(error) else "pickled" in str(error))

DATABASE = table(0)
if __name__ == "__main__":
    DATABASE = table(7)
    kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    attempt(cost, workers=2)
    attempt(functools.partial(distance, database=DATABASE))
    attempt(kind(lambda n, x: abs(x[0] - 7)))
    print(best(lambda x: distance(x, table(7))))  # as the refusal advises
"""


@every_method
def test_what_cannot_travel_is_forked_or_refused(method, tmp_path):
    forks = sys.platform == "linux" or method == "fork"
    expected = ["7", "7", "7", "7"] if forks else ["True", "True", "C", "7"]
    assert run(ONLY_IN_THIS_PROCESS, method, tmp_path)[0] == expected


NUMBA = """
import numba
TARGET = 0

@numba.njit
def cost(x):
    return abs(x[0] - TARGET)

if __name__ == "__main__":
    TARGET = 7
    print(best(cost))
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_numba_compiles_with_the_globals_as_they_stand(method, tmp_path):
    pytest.importorskip("numba")
    assert run(NUMBA, method, tmp_path)[0] == ["7"]


NESTED = """
def task(keywords):
    found = best(lambda x: abs(x[0] - 7), **keywords)
    return found, multiprocessing.current_process().daemon

TASKS = [{"timeout": 100}, {"workers": 2}]
"""
INSIDE = {
    "multiprocessing": """
    with multiprocessing.Pool(1) as pool:
        assert pool.map(task, TASKS) == [(7, True)] * 2
""",
    "expmip": """
    expmip.minimize(lambda x: print(task({})[0]) or 0, [(0, 1)], maxfun=1, timeout=200)
""",
    "joblib": """
    from joblib import Parallel, delayed
    assert [found for found, _ in Parallel(2)(map(delayed(task), TASKS))] == [7, 7]
""",
    "distributed": """
    from distributed import Client
    ports = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", **ports) as client:
        assert client.gather(client.map(task, TASKS)) == [(7, True)] * 2
""",
}


@pytest.mark.parametrize("method", quick_only(METHODS[:1], METHODS))
@pytest.mark.parametrize("library", quick_only(["multiprocessing"], INSIDE))
def test_a_run_has_workers_inside_anothers_task(library, method, tmp_path):
    pytest.importorskip(library)
    words, _ = run(NESTED + 'if __name__ == "__main__":' + INSIDE[library], method, tmp_path)
    assert words == (["7"] if library == "expmip" else [])


POOLS = """
from concurrent.futures import ProcessPoolExecutor
TARGET = 0

def aim(target):
    global TARGET
    TARGET = target

def cost(x):
    return abs(x[0] - TARGET)

if __name__ == "__main__":
    for kind in ProcessPoolExecutor, multiprocessing.Pool:
        aim(7)
        with kind(1) as pool:
            print(best(cost, workers=pool))
        aim(0)
        with kind(1, initializer=aim, initargs=(7,)) as pool:
            print(best(cost, workers=pool))
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_users_pool_sees_the_scripts_globals_or_its_initializers(method, tmp_path):
    assert run(POOLS, method, tmp_path) == (["7"] * 4, "")


MPI = """
TARGET = 0

def cost(x):
    return abs(x[0] - TARGET)

if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor
    TARGET = 7
    with MPIPoolExecutor(2) as pool:
        print(best(lambda x: abs(x[0] - 7), workers=pool), best(cost, workers=pool))
"""


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="needs mpi4py")
def test_mpi_takes_lambdas_and_sees_the_scripts_globals(tmp_path):
    (tmp_path / "script.py").write_text(HEADER + MPI)
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py.futures", "script.py"]
    environment = os.environ | {"METHOD": METHODS[0]}
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=300)
    assert output.split() == [b"7", b"7"]


def test_a_run_leaves_the_start_method_open(tmp_path):
    code = """
import multiprocessing, expmip
expmip.minimize(lambda x: x[0], [(0, 1)], maxfun=1, timeout=100)
print(multiprocessing.get_start_method(allow_none=True))
"""
    assert run(code, "", tmp_path, header="")[0] == ["None"]


INTERRUPTED_FORK = """
from concurrent.futures import ProcessPoolExecutor
multiprocessing.set_start_method("fork", force=True)
os.register_at_fork(%s=lambda: signal.raise_signal(signal.SIGINT))
with ProcessPoolExecutor(1) as pool:
    for workers in 2, pool:
        try:
            expmip.minimize(bowl, workers=workers, maxfun=20, **BOX)
        except KeyboardInterrupt:
            print(len(multiprocessing.active_children()))
"""


@linux
@pytest.mark.parametrize("hook", ["before", slow("after_in_parent")])
def test_ctrl_c_during_a_fork_is_not_lost(hook, tmp_path):
    assert run_script(INTERRUPTED_FORK % hook, tmp_path).split() == ["0", "1"]
