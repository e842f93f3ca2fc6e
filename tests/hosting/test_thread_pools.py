"""Workers, when the user's functions bring threads of their own. Each case is a script."""

import ctypes.util
import importlib.util
import sys

import pytest
from hosted_problems import run_script

forks = pytest.mark.skipif(sys.platform != "linux", reason="the workers are not forked")

COMPARE = """
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from expmip._hosting._workers import _processes

if sys.platform == "linux":
    multiprocessing.set_start_method("fork", force=True)
SMALL = {"bounds": [(0, 9), (0, 1)], "maxfun": 40, "polish": False}

def compare(fun, workers=2, **keywords):
    parallel = expmip.minimize(fun, workers=workers, **SMALL, **keywords)
    assert outcome(parallel) == outcome(expmip.minimize(fun, **SMALL, **keywords))
"""

NUMBA = """
import numba

@numba.njit(parallel=True)
def spread(first):
    terms = np.empty(100_000)
    for k in numba.prange(terms.size):
        terms[k] = np.sin(first + k * 1e-5)
    return terms[7]

def python_cost(x):
    return spread(x[0]) + x[1]

row = NonlinearConstraint(python_cost, -0.5, 9)
"""

ON_THREADS = """
from scipy import LowLevelCallable

# Nothing parallel is compiled yet as this run starts.
late = NonlinearConstraint(lambda x: [x[0] != 4.5 and python_cost(x), 0], [-0.5, -1], 9)
compare(numba.njit(lambda x: x[0] - x[1]), constraints=late)

cost = numba.njit(lambda x: spread(x[0]) + x[1])
c_cost = numba.cfunc("float64(intc, CPointer(float64))")(lambda n, x: spread(x[0]))
pointer = c_cost.ctypes

@numba.njit
def through_python(x):
    with numba.objmode(value="float64"):
        value = python_cost(x)
    return value

through_pointer = numba.njit(lambda x: pointer(2, x.ctypes))
for fun in cost, c_cost, LowLevelCallable(pointer), through_pointer, through_python:
    compare(fun)
c_spread = numba.cfunc("float64(float64)")(lambda first: spread(first))
compare(numba.njit(lambda x, inner: inner(x[0])), args=(c_spread,))
compare(cost, constraints=[row, NonlinearConstraint(c_cost, -0.9, 9)])
with ThreadPoolExecutor(2) as pool:
    compare(cost, pool)
    compare(c_cost, pool, constraints=NonlinearConstraint(cost, -0.5, 9))
with expmip.AskTell(constraints=row, **SMALL) as search:
    while not search.done:
        for x in search.ask():
            search.tell(x, cost(x))
"""

SERIAL_CODE = """
import numba

numba.get_num_threads()  # starts the threading layer

@numba.njit
def meeting(x, arrived):
    '''The two points beside the centre wait for each other.'''
    if x[0] != 4.5:
        arrived[int(x[0] > 4.5)] = 1
        for _ in range(10**8):
            if np.sort(arrived)[0]:
                return 0.0
        raise TimeoutError
    return 0.0

expmip.minimize(meeting, [(0, 9)], (np.zeros(2),), workers=2, maxfun=3, polish=False)
"""

IN_PROCESSES = """
with ProcessPoolExecutor(2) as pool:
    compare(python_cost, pool, constraints=row)
compare(python_cost, constraints=row)
"""

# What a worker inherits must reach it although the parent has a team of threads.
OPENMP = """
gomp = ctypes.CDLL("libgomp.so.1")
settings = {}

def team_cost(x):
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # which only a main thread may do
    assert np.geterr()["under"] == "warn"
    members = []
    region = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(members.append)
    gomp.GOMP_parallel(region, None, 3, 0)
    return abs(x[0] - len(members) - settings["shift"])

settings["shift"] = 1
np.seterr(under="warn")
compare(team_cost, constraints=NonlinearConstraint(team_cost, 0, 9))
compare(team_cost)
"""

HIGHS = """
import highspy

def solved_cost(x):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 4)
    a, b, c = (highs.addIntegral(0, 9) for _ in range(3))
    highs.addConstr(7 * a + 5 * b + 3 * c <= 20 + float(x[0]))
    highs.addConstr(2 * a + 9 * b + 7 * c <= 31)
    highs.maximize(10 * a + 9 * b + 5 * c)
    return x[0] - highs.getObjectiveValue()

SMALL["maxfun"] = 8
solved_cost([0])
compare(solved_cost)
"""

SHARED_POOL = """
helper = ThreadPoolExecutor(1)

def helped_cost(x):
    return helper.submit(sum, x).result()

helped_cost([0])
_processes._POLLS_TO_DEADLOCK = 2
warnings.simplefilter("error", RuntimeWarning)
try:
    compare(helped_cost)
except RuntimeWarning as error:
    print(error)
"""

JAX = """
import jax

@jax.jit
def jax_cost(x):
    return ((x - jax.numpy.array([2.6, 0.8])) ** 2).sum()

jax_cost(np.zeros(2, "float32"))
warnings.filterwarnings("error", "a worker process may be deadlocked")
try:
    compare(jax_cost)
except RuntimeWarning as error:
    print(error)
multiprocessing.set_start_method("spawn", force=True)
jax.config.update("jax_enable_x64", True)
compare(jax_cost)
"""

# As JAX waits for a result: FUTEX_WAIT_PRIVATE for 0.2 s, again and again.
POLLING = """
import platform

def polling_cost(x):
    call = {"x86_64": 202, "aarch64": 98}[platform.machine()]
    word, patience = ctypes.c_int(), (ctypes.c_long * 2)(0, 200_000_000)
    while True:
        ctypes.CDLL(None).syscall(call, ctypes.byref(word), 128, 0, patience)

print(expmip.minimize(polling_cost, [(0, 1)], maxfun=1, timeout=1).message)
_processes._POLLS_TO_DEADLOCK = 8
warnings.simplefilter("error", RuntimeWarning)
try:
    compare(polling_cost)
except RuntimeWarning as error:
    print(error)
"""

PATIENT = """
import multiprocessing, threading

gate = multiprocessing.Event()

def waiting_cost(x):
    if x[0] == 4.5 and x[1] == 0.5:
        gate.wait()
        threading.Event().wait(0.3)
    return x[0]

_processes._POLLS_TO_DEADLOCK = 2
warnings.simplefilter("error", RuntimeWarning)
threading.Timer(0.5, gate.set).start()
compare(waiting_cost)
"""

SIGNALLED = """
import threading

def signalled_cost(x):
    done = threading.Event()
    signal.signal(signal.SIGALRM, lambda *_: done.set())
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    done.wait()
    return x[0]

_processes._POLLS_TO_DEADLOCK = 2
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    result = expmip.minimize(signalled_cost, [(0, 3)], maxfun=3, workers=2)
print(result.nfev, sum("deadlocked" in str(warning.message) for warning in caught))
"""

# Adds objects that serve only the thread that made them.
TIED = """
import sqlite3, threading

database, local = sqlite3.connect(":memory:"), threading.local()
local.goal = 3

def tied_cost(x):
    return pooled_cost(x) + database.execute("select ?", [local.goal]).fetchone()[0]

tied_cost([0])
compare(tied_cost)
"""

SCIPYS_HIGHS = """
from scipy.optimize import milp

def pooled_cost(x):
    rows = [[7, 5, 3], [2, 9, 7]], -np.inf, [20 + x[0], 31]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the option, which SciPy passes on
        return milp([-10, -9, -5], integrality=1, constraints=rows, options={"threads": 4}).fun

SMALL["maxfun"] = 8
"""

OPENMP_LIMIT = """
def pooled_cost(x):
    return team_cost(x) + gomp.omp_get_max_threads()

gomp.omp_set_num_threads(5)
"""

THREAD_STATE = """
import threading

local = threading.local()
local.goal = 3

def local_cost(x):
    return abs(x[0] - local.goal)

np.ones((300, 300)) @ np.ones((300, 300))
compare(local_cost)
"""


def run_numba(code, folder, layer):
    pytest.importorskip("numba")
    library = {"omp": "gomp", "tbb": "tbb"}.get(layer)
    if library and not ctypes.util.find_library(library):
        pytest.skip(f"needs lib{library}")
    return run_script(COMPARE + code, folder, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")


@pytest.mark.slow
def test_parallel_numba_code_takes_turns_under_workqueue(tmp_path):
    run_numba(NUMBA + ON_THREADS, tmp_path, "workqueue")


@pytest.mark.slow
def test_serial_numba_code_does_not(tmp_path):
    run_numba(SERIAL_CODE, tmp_path, "workqueue")


@forks
@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
@pytest.mark.slow
def test_workers_run_parallel_numba_code_that_the_parent_has_run(layer, tmp_path):
    run_numba(NUMBA + IN_PROCESSES, tmp_path, layer)


@forks
@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
@pytest.mark.slow
def test_workers_use_openmp_after_the_parent(tmp_path):
    run_script(COMPARE + OPENMP + OPENMP_LIMIT + TIED, tmp_path)


@forks
def test_workers_use_highs_after_the_parent(tmp_path):
    run_script(COMPARE + HIGHS + "pooled_cost = solved_cost" + TIED, tmp_path)


@forks
@pytest.mark.slow
def test_workers_use_scipys_highs_after_the_parent(tmp_path):
    run_script(COMPARE + SCIPYS_HIGHS + TIED, tmp_path)


@forks
@pytest.mark.slow
def test_a_worker_that_waits_for_a_signal_lives_and_is_reported_once(tmp_path):
    assert run_script(COMPARE + SIGNALLED, tmp_path) == "3 1\n"


@forks
@pytest.mark.slow
def test_a_worker_that_waits_for_the_parents_thread_is_reported(tmp_path):
    assert 'set_start_method("spawn")' in run_script(COMPARE + SHARED_POOL, tmp_path)


@forks
@pytest.mark.slow
def test_a_worker_that_wakes_only_to_wait_again_is_reported(tmp_path):
    # In the warning, and in the message as the first error and among the reasons.
    assert run_script(COMPARE + POLLING, tmp_path).count("may be deadlocked") == 3


@forks
@pytest.mark.slow
def test_jax_is_reported_in_a_fork_and_the_advice_works(tmp_path):
    if not importlib.util.find_spec("jax"):  # its import would make every later fork warn
        pytest.skip("needs JAX")
    assert 'set_start_method("spawn")' in run_script(COMPARE + JAX, tmp_path)


@forks
@pytest.mark.slow
def test_a_worker_whose_wait_can_end_is_left_alone(tmp_path):
    run_script(COMPARE + PATIENT, tmp_path)


@forks
@pytest.mark.slow
def test_blas_threads_cost_a_worker_none_of_the_calling_threads_state(tmp_path):
    run_script(COMPARE + THREAD_STATE, tmp_path, OPENBLAS_NUM_THREADS="2")
