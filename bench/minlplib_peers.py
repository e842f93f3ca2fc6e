"""differential_evolution and NOMAD 4 on a black-box model, each in a child process."""

import contextlib
import itertools
import multiprocessing
import os
import resource
import signal
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from harness import Keywords, Stop
from minlplib_problem import FEASIBILITY_TOLERANCE, BlackBox, widened
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    differential_evolution,
    milp,
)

MEMBERS = 30  # of differential_evolution's population
HUGE = 1e20  # stands for a value that is undefined
WALL_SECONDS_PER_CPU_SECOND = 20  # a child slower than this is hanging
NOMAD_SETTINGS = (
    "DISPLAY_DEGREE 0",
    # With its quadratic models, NOMAD's time runs out after a few hundred points.
    "QUAD_MODEL_SEARCH no",
    "DIRECTION_TYPE ORTHO 2N",
    "EVAL_QUEUE_SORT DIR_LAST_SUCCESS",
)

Peer = Callable[[BlackBox, np.random.Generator], None]


def generous(rows: LinearConstraint | NonlinearConstraint) -> tuple[np.ndarray, np.ndarray]:
    """Bounds widened by nearly all of the tolerance, which makes an equality a thin slab."""
    return widened(rows.lb, rows.ub, 0.99 * FEASIBILITY_TOLERANCE)


def start_near(box: BlackBox, target: np.ndarray) -> np.ndarray:
    """A lattice point on the linear rows, near `target` in the 1-norm. It costs no evaluation."""
    n, (lb, ub), rows = len(target), (box.bounds.lb, box.bounds.ub), box.linear
    eye = np.eye(n)
    found = milp(
        np.concatenate([np.zeros(n), 1 / np.maximum(ub - lb, 1e-3)]),
        integrality=np.concatenate([box.integrality, np.zeros(n)]),
        bounds=Bounds(np.concatenate([lb, np.zeros(n)]), np.concatenate([ub, ub - lb])),
        constraints=[
            LinearConstraint(np.hstack([rows.A, 0 * rows.A]), rows.lb, rows.ub),
            LinearConstraint(np.block([[eye, eye], [-eye, eye]]), np.append(target, -target)),
        ],
        options={"node_limit": 200},
    )
    x = target if found.x is None else found.x[:n]
    return np.clip(np.where(box.integrality, np.round(x), x), lb, ub)


def de_arguments(box: BlackBox, rng: np.random.Generator) -> Keywords:
    """For one run from a population on the linear rows, until its members agree."""
    lb, ub = box.bounds.lb, box.bounds.ub

    def objective(x: np.ndarray) -> float:
        value = box.objective(x)
        return value if np.isfinite(value) else HUGE

    def rows(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(box.nonlinear.fun(x), nan=HUGE)

    constraints = []
    if len(box.linear.lb):
        constraints.append(LinearConstraint(box.linear.A, *generous(box.linear)))
    if len(box.nonlinear.lb):
        constraints.append(NonlinearConstraint(rows, *generous(box.nonlinear)))
    return {
        "func": objective,
        "bounds": box.bounds,
        "integrality": box.integrality,
        "constraints": constraints,
        "init": np.array([start_near(box, rng.uniform(lb, ub)) for _ in range(MEMBERS)]),
        "recombination": 0.9,
        "maxiter": 1000,
        "tol": 1e-6,
        "polish": False,
        "seed": rng,
    }


def run_de(box: BlackBox, rng: np.random.Generator) -> None:
    differential_evolution(**de_arguments(box, rng))


def run_nomad(
    box: BlackBox, rng: np.random.Generator, settings: Sequence[str] = NOMAD_SETTINGS
) -> None:
    """One run of MADS with the progressive barrier, from a point on the linear rows."""
    import PyNomad

    lb, ub = box.bounds.lb, box.bounds.ub
    x = start_near(box, rng.uniform(lb, ub) if box.tally.points else (lb + ub) / 2)
    free = lb < ub  # NOMAD refuses equal bounds
    lowest, highest = np.hstack([generous(box.linear), generous(box.nonlinear)])
    finite = np.isfinite(np.append(lowest, highest))

    def blackbox(point: "PyNomad.PyNomadEvalPoint") -> int:
        x[free] = [point.get_coord(i) for i in range(point.size())]
        try:
            value = box.objective(x)
        except Stop:
            os._exit(0)  # no exception passes through NOMAD
        rows = np.append(box.linear.A @ x, box.nonlinear.fun(x))
        outputs = np.append(value, np.append(lowest - rows, rows - highest)[finite])
        point.setBBO(" ".join(map(repr, outputs.tolist())).encode())
        return int(np.isfinite(outputs).all())

    kinds = " ".join("I" if whole else "R" for whole in box.integrality[free])
    parameters = [
        f"BB_INPUT_TYPE ( {kinds} )",
        "BB_OUTPUT_TYPE OBJ" + " PB" * finite.sum(),
        f"SEED {rng.integers(1, 1000)}",
        *settings,
    ]
    PyNomad.optimize(blackbox, x[free].tolist(), lb[free].tolist(), ub[free].tolist(), parameters)


PEERS: dict[str, Peer] = {"de": run_de, "nomad": run_nomad}


def restart_until_stopped(peer: Peer, box: BlackBox, seconds: float, seed: int) -> None:
    signal.setitimer(signal.ITIMER_PROF, seconds)  # ends the process after that much CPU time
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS and NOMAD print from C
    rng = np.random.default_rng(seed)
    with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
        while True:
            peer(box, rng)


def children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_peer(peer: Peer, box: BlackBox, seconds: float) -> tuple[float, int]:
    """Spends the budget, starting again after a crash or a hang. Returns CPU time and crashes."""
    start, used = children_cpu_seconds(), 0.0
    for crashes in itertools.count():
        child = multiprocessing.get_context("fork").Process(
            target=restart_until_stopped, args=(peer, box, seconds - used, crashes), daemon=True
        )
        child.start()
        child.join(WALL_SECONDS_PER_CPU_SECOND * seconds)
        child.kill()
        child.join()
        used = children_cpu_seconds() - start
        if child.exitcode in (0, -signal.SIGPROF):
            return used, crashes
        if used >= seconds or crashes == 9:
            break
    return used, crashes + 1
