"""``workers`` and ``vectorized`` change who computes the points, and nothing else."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import hosted_problems as hosted
import numpy as np
import pytest
from hosted_problems import BOX, LISTED, ON_FREE_PORTS, PROBLEM, Faulty, bowl, in_c, limits, outcome
from nl_samples import objective_only
from random_problems import Spy
from scipy.optimize import NonlinearConstraint
from slow_cases import quick_only, slow

import expmip
from expmip._hosting._workers import _parcel

# No test that forks is marked `core`: under AddressSanitizer the child can deadlock in malloc.
POOLS = {
    "count": lambda stack: 3,
    "threads": lambda stack: stack.enter_context(ThreadPoolExecutor(3)),
    "processes": lambda stack: stack.enter_context(ProcessPoolExecutor(2)),
    "Pool.map": lambda stack: stack.enter_context(multiprocessing.Pool(2)).map,
    "map": lambda stack: map,
    "eager map": lambda stack: lambda f, items: [f(item) for item in items[::-1]][::-1],
}
PROCESSES = ["count", "processes", "Pool.map"]


@pytest.fixture(params=quick_only(["count", "threads", "map"], POOLS))
def workers(request):
    with ExitStack() as stack:
        yield POOLS[request.param](stack)
    assert multiprocessing.active_children() == []


def serial_points(**problem):
    spy = Spy(bowl)
    expmip.minimize(spy, **problem)
    return spy.points


@pytest.mark.parametrize("problem", [PROBLEM, slow(LISTED)], ids=["rows", "listed"])
def test_points_and_result_are_those_of_a_serial_run(workers, problem, tmp_path):
    result = expmip.minimize(hosted.logged, args=(tmp_path / "log",), workers=workers, **problem)
    assert outcome(result) == outcome(expmip.minimize(bowl, **problem))
    called = hosted.logged_points(tmp_path / "log").tolist()
    assert sorted(called) == sorted(serial_points(**problem).tolist())


def test_vectorized_with_workers(workers):
    result = expmip.minimize(bowl, workers=workers, vectorized=True, **PROBLEM)
    assert outcome(result) == outcome(expmip.minimize(bowl, **PROBLEM))


def test_f_target_ends_every_run_at_the_same_point(workers):
    result = expmip.minimize(bowl, workers=workers, f_target=0.5, **BOX)
    assert result.status == 3
    assert outcome(result) == outcome(expmip.minimize(bowl, f_target=0.5, **BOX))


@pytest.mark.core
def test_vectorized_functions_get_columns_and_no_point_twice():
    objective, rows = Spy(bowl), Spy(limits)
    problem = {**PROBLEM, "constraints": NonlinearConstraint(limits, -np.inf, 2.5)}
    expected = serial_points(**problem)
    problem["constraints"] = NonlinearConstraint(rows, -np.inf, 2.5)
    expmip.minimize(objective, vectorized=True, **problem)
    assert np.hstack(objective.calls).T.tolist() == expected.tolist()
    assert np.hstack(rows.calls).T.tolist() == expected.tolist()
    assert len(objective.calls) < len(expected)


def test_abb_traces_a_vectorized_function():
    def columns(x):
        return ((x - np.array([[2.6], [0.3]])) ** 2).sum(axis=0)

    box = {"bounds": [(0, 5), (0, 1)], "integrality": [True, False]}
    result = expmip.minimize(columns, method="abb", vectorized=True, **box)
    assert result.certified and result.fun == pytest.approx(0.16, abs=1e-4)


@pytest.mark.core
def test_vectorized_values_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"vectorized=True, the objective .* returned shape \(\)"):
        expmip.minimize(np.sum, vectorized=True, **BOX)
    transposed = NonlinearConstraint(lambda x: np.c_[x[0], x[1], x[2]], -9, 9)
    with pytest.raises(ValueError, match=r"constraints\[0\] .* must return shape \(3, "):
        expmip.minimize(bowl, constraints=transposed, vectorized=True, **BOX)


@pytest.mark.parametrize("count", [2, 5, -1])
@pytest.mark.core
def test_compiled_objectives_run_on_threads(count):
    threads, before = set(), threading.active_count()

    def noting(x):
        threads.add(threading.get_ident())
        time.sleep(1e-4)
        return bowl(x)

    result = expmip.minimize(in_c(noting), workers=count, **LISTED)
    assert outcome(result) == outcome(expmip.minimize(bowl, **LISTED))
    assert count == -1 or 1 < len(threads) <= count
    assert threading.active_count() == before


@pytest.mark.core
@pytest.mark.slow
def test_numba_on_threads_gives_the_same_result_and_raises():
    numba = pytest.importorskip("numba")

    @numba.njit
    def fragile(x, forbidden):
        if (x == forbidden).all():
            raise LookupError("no such mesh")
        return (x[0] - 2.6) ** 2 + abs(x[1] - x[0] / 4) + np.sin(x[2] * x[3])

    problem = {**BOX, "maxfun": 20_000, "polish": False}
    serial = expmip.minimize(fragile, args=(np.full(4, 99.0),), **problem)
    threaded = expmip.minimize(fragile, args=(np.full(4, 99.0),), workers=3, **problem)
    assert outcome(threaded) == outcome(serial)
    for record in serial.trace[-3:]:
        with pytest.raises(LookupError, match="no such mesh") as caught:
            expmip.minimize(fragile, args=(record.z,), workers=3, **problem)
        assert caught.value.expmip_result.fun > serial.fun


def test_a_c_constraint_stays_in_the_process():
    row = NonlinearConstraint(in_c(lambda x: x[0] * x[1]), -np.inf, 2)
    problem = {**PROBLEM, "constraints": row}
    assert outcome(expmip.minimize(bowl, workers=2, **problem)) == outcome(
        expmip.minimize(bowl, **problem)
    )


def test_an_exception_arrives_with_the_best_point(workers):
    points = serial_points(**BOX, maxfun=90, relax=True)
    with pytest.raises(LookupError, match="no such mesh") as caught:
        expmip.minimize(Faulty(points[-1], hosted.raise_lookup), workers=workers, relax=True, **BOX)
    result, whole = caught.value.expmip_result, (points == points.round())[:, [0, 3]].all(axis=1)
    assert result.nfev >= 89 and result.fun == bowl(result.x)
    assert result.fun <= bowl(points[:-1][whole[:-1]].T).min()


def test_points_that_finish_after_a_failed_one_still_count():
    batches = Spy(bowl)
    expmip.minimize(batches, vectorized=True, maxfun=60, polish=False, relax=True, **BOX)
    batch = max(batches.calls[:-1], key=np.size).T
    lucky = next(x for x in batch[:0:-1] if (x == x.round())[[0, 3]].all())
    faulty = Faulty(batch[0], hosted.raise_lookup)
    with pytest.raises(LookupError) as caught:
        expmip.minimize(
            spy := Spy(lambda x: -7 if (x == lucky).all() else faulty(x)),
            workers=POOLS["eager map"](None),
            polish=False,
            relax=True,
            **BOX,
        )
    result = caught.value.expmip_result
    assert (result.fun, result.nfev) == (-7, len(spy.calls) - 1)


@pytest.mark.parametrize("workers", PROCESSES, indirect=True)
def test_what_goes_wrong_in_a_process_is_explained(workers):
    points = serial_points(**BOX, maxfun=60)
    point = points[(points % 1 == 0)[:, [0, 3]].all(axis=1)][-1]
    with pytest.raises(TypeError, match="the objective cannot be pickled"):
        expmip.minimize(lambda x, lock: x[0], args=threading.Lock(), workers=workers, **BOX)
    with pytest.raises(LookupError) as caught:
        expmip.minimize(Faulty(point, hosted.raise_lookup), workers=workers, **BOX)
    assert "in raise_lookup" in str(caught.value.__cause__)
    with pytest.raises(hosted.Picky, match=r"^picky words$"):
        expmip.minimize(Faulty(point, hosted.raise_picky), workers=workers, **BOX)
    with pytest.raises(SystemExit):
        expmip.minimize(Faulty(point, sys.exit), workers=workers, **BOX)
    with pytest.raises(BrokenExecutor, match="a worker process died") as caught:
        expmip.minimize(Faulty(point, hosted.die), workers=workers, **BOX)
    assert caught.value.expmip_result.success


@pytest.mark.parametrize("kind", ["threads", "map", "compiled"])
def test_maxtime_stops_workers_and_nfev_is_true(kind):
    spy = Spy(lambda x: time.sleep(0.01) or bowl(x))
    with ExitStack() as stack:
        fun, pool = (in_c(spy), 3) if kind == "compiled" else (spy, POOLS[kind](stack))
        result = expmip.minimize(fun, workers=pool, maxtime=0.15, **BOX)
    assert (result.status, result.nfev) == (2, len(spy.calls))


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize(
    "call",
    [
        "expmip.minimize(stalling, args=('log', 'stall'), workers=2, **BOX)",
        slow(
            "expmip.solve(expmip.read_nl('m.nl'), workers=2, maxtime=600, "
            "callback=lambda x: Path('stall', '1').touch())"
        ),
    ],
    ids=["processes", "threads"],
)
def test_ctrl_c_arrives_with_the_best_point(call, tmp_path):
    (tmp_path / "m.nl").write_text(objective_only("o0 o41 v0 o46 v1"))
    (tmp_path / "stall").mkdir()
    code = f"try:\n    {call}\nexcept KeyboardInterrupt as e:\n    print(e.expmip_result.success)"
    with hosted.start_script(code, tmp_path) as child:
        hosted.wait_until(lambda: os.listdir(tmp_path / "stall") or child.poll() is not None)
        time.sleep(0.1)
        os.killpg(child.pid, signal.SIGINT)  # as a terminal does
        # The pipes close only when the workers have gone too.
        assert child.communicate(timeout=100) == ("True\n", "")


@pytest.mark.slow
def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "local_directory": str(tmp_path)}
    problem, marker = {**PROBLEM, "maxfun": 40}, tmp_path / "killed"
    with (
        distributed.LocalCluster(**ON_FREE_PORTS, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = expmip.minimize(hosted.die_once, args=(marker,), workers=client, **problem)
        assert marker.exists()
        assert outcome(result) == outcome(expmip.minimize(bowl, **problem))
        with pytest.raises(ZeroDivisionError) as caught:
            expmip.minimize(lambda x: 1 / int(x[0] == 15), workers=client, **BOX)
        assert caught.value.expmip_result.fun == 1


@pytest.mark.parametrize(
    ("workers", "error", "words"),
    [
        (0, ValueError, "workers must be -1 or"),
        (-2, ValueError, "workers must be -1 or"),
        (10**6, ValueError, "workers must be -1 or"),
        (2.0, TypeError, "a count, a map-like"),
        (True, TypeError, "a count, a map-like"),
        (None, TypeError, "a count, a map-like"),
        (lambda f, items: None, TypeError, "but returned None"),
        (lambda f, items: [], TypeError, "too few"),
        (lambda f, items: [1.0], TypeError, "but gave 1.0"),
    ],
)
def test_bad_workers_are_refused(workers, error, words):
    with pytest.raises(error, match=words):
        expmip.minimize(bowl, workers=workers, **BOX)


def loky(stack):
    module = pytest.importorskip("joblib.externals.loky")
    return stack.enter_context(module.ProcessPoolExecutor(2))


class Mailing(ThreadPoolExecutor):
    """Pickles each task, as a pool on other machines does, and counts the bytes."""

    def __init__(self, forgets):
        super().__init__(1)
        self.sent, self.forgets = [], forgets

    def submit(self, *task):
        letter = pickle.dumps(task)
        self.sent.append(len(letter))
        if self.forgets(len(self.sent)):  # as when a worker is replaced
            super().submit(lambda: vars(_parcel._kept).clear())
        return super().submit(*pickle.loads(letter))


@pytest.mark.parametrize(
    ("forgets", "most_copies", "most_tasks"),
    # One copy goes with the call that learns the constraint's length.
    [(lambda k: False, 2, 200), (lambda k: k == 50, 4, 201), (lambda k: True, 200, 220)],
    ids=["never", "once", "always"],
)
def test_args_travel_only_to_a_worker_that_lacks_them(forgets, most_copies, most_tasks, tmp_path):
    args = (tmp_path / "log", bytes(10**5))
    with Mailing(forgets) as pool:
        result = expmip.minimize(hosted.laden, args=args, workers=pool, **PROBLEM)
    assert outcome(result) == outcome(expmip.minimize(bowl, **PROBLEM))
    assert len(hosted.logged_points(tmp_path / "log")) == 200
    assert sum(size > 10**5 for size in pool.sent) <= most_copies and len(pool.sent) <= most_tasks


@pytest.mark.parametrize("make", [POOLS["processes"], POOLS["Pool.map"], loky])
@pytest.mark.slow
def test_a_process_opens_the_args_once_and_no_run_gets_anothers(make, tmp_path):
    with ExitStack() as stack:
        pool = make(stack)
        for run in "abc":
            args = (tmp_path / run, hosted.Cargo(tmp_path / f"{run}.opened"))
            expmip.minimize(hosted.laden, args=args, workers=pool, **PROBLEM)
            assert len(hosted.logged_points(tmp_path / run)) == 200
            # loky's own pickler opens each copy that arrives, needed or not. How many do
            # depends on which worker wakes first, but it is far from one for each point.
            assert (tmp_path / f"{run}.opened").stat().st_size <= (50 if make is loky else 3)


@pytest.mark.slow
def test_dask_gets_the_args_once_and_drops_them(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "local_directory": str(tmp_path)}
    sent = []

    class Meter(distributed.SchedulerPlugin):
        def update_graph(self, scheduler, *, tasks, **_):
            sent.extend(len(pickle.dumps(scheduler.tasks[key].run_spec)) for key in tasks)

    with (
        distributed.LocalCluster(**ON_FREE_PORTS, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.scheduler.add_plugin(Meter())
        plugins = set(cluster.scheduler.worker_plugins)
        for pool in client, client.get_executor():
            args = (tmp_path / "log", bytes(10**6))
            expmip.minimize(hosted.laden, args=args, workers=pool, maxfun=20, **BOX)
        assert len(sent) == 40 and sum(sent) < 10**6
        assert set(cluster.scheduler.worker_plugins) == plugins
        assert set(client.run(hosted.jobs_held).values()) == {0}


def test_threads_of_a_dask_worker_have_args_of_their_own(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 2, "local_directory": str(tmp_path)}

    def scribbling(x, scratch):
        scratch[:] = x
        time.sleep(0.02)
        return bowl(scratch)

    problem = {**BOX, "maxfun": 20, "polish": False}
    with distributed.Client(processes=False, protocol="tcp", **ON_FREE_PORTS, **settings) as client:
        path = tmp_path / "journal"
        expmip.minimize(scribbling, args=(np.zeros(4),), workers=client, checkpoint=path, **problem)
    x, fun, _ = expmip.read_journal(path)
    assert fun.tolist() == bowl(x.T).tolist()


SCRIPT_ERRORS = """
class MeshError(Exception):
    def advice(self):
        return ADVICE

    class Inner(Exception):
        pass

def local_class():
    class Local(Exception):
        pass
    return Local

def failing(x, kind):
    raise kind("no such mesh", MeshError(3))

def check(workers, kinds):
    global ADVICE
    for kind in kinds:
        try:
            expmip.minimize(failing, args=(kind,), workers=workers, **BOX)
        except kind as error:
            ADVICE = object()
            assert "in failing" in str(error.__cause__) and error.args[1].advice() is ADVICE
            print(error.args[0])

ADVICE, KINDS = None, [MeshError, MeshError.Inner, local_class()]
"""
SCRIPT_POOLS = {
    "distributed": """
from distributed import Client
with Client(n_workers=1, local_directory=".", **ON_FREE_PORTS) as client:
    check(client, KINDS)
""",
    "joblib": """
from joblib import Parallel, delayed
from joblib.externals.loky import ProcessPoolExecutor
with ProcessPoolExecutor(1) as pool:
    check(pool, KINDS)
check(lambda f, items: Parallel(2)(map(delayed(f), items)), KINDS)
""",
}


@pytest.mark.parametrize("library", SCRIPT_POOLS)
@pytest.mark.slow
def test_a_scripts_own_exception_keeps_its_class(library, tmp_path):
    pytest.importorskip(library)
    output = hosted.run_script(SCRIPT_ERRORS + SCRIPT_POOLS[library], tmp_path)
    assert output == "no such mesh\n" * {"distributed": 3, "joblib": 6}[library]
