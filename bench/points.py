"""A digest of every point that some runs evaluate, to show that a change leaves them alone.

    python bench/points.py > before.txt
    python bench/points.py | diff before.txt -

The digests depend on the versions of NumPy, SciPy and HiGHS, so compare within one environment.
"""

import argparse
import hashlib
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip

E12 = np.array([1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2])
HALF = [True, False] * 3
BOX = [(-4, 5)] * 6
RING = NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [9, -np.inf], [9, 1])
GATE = NonlinearConstraint(lambda x: x[:3] @ x[:3], 1, 12, keep_feasible=True)
PLANES = [[1, 2, -1, 0, 3, 1], [2, 0, 1, 1, -1, 0]]
SPLIT = np.random.default_rng(0).integers(-99, 99, (2, 8))


def ripples(x):
    return ((x - 0.7) ** 2).sum() + 3 * np.sin(3 * x).sum()


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def patchy(x):
    return np.nan if x[0] + x[1] > 1 else ripples(x)


def ball(x):
    return x @ x


def rough(x):
    return ripples(x) + 0.1 * np.sin(1e7 * x.sum())


def by_columns(x):
    return ((x - 0.7) ** 2).sum(axis=0)


def run(fun, bounds=BOX, **keywords):
    return partial(expmip.minimize, fun, bounds, **{"maxfun": 1500, **keywords})


def told(checkpoint):
    with expmip.AskTell(BOX, integrality=HALF, maxfun=400, checkpoint=checkpoint) as search:
        while not search.done:
            points = search.ask()
            search.tell(points, [*map(valley, points)])
        return search.result()


def on_threads(checkpoint):
    with ThreadPoolExecutor(2) as pool:
        return run(ripples, integrality=HALF, workers=pool, maxfun=400)(checkpoint=checkpoint)


def on_or_off(x):
    return np.where(x < 1, 0, np.maximum(x, 2))


RUNS = {
    "continuous": run(ripples),
    "mixed": run(valley, integrality=HALF, maxfun=4000),
    "whole points only": run(ripples, integrality=HALF, relax=False, maxfun=4000),
    "binaries": run(
        lambda x: np.sin(x @ np.arange(20) + x[1:] @ x[:-1]), [(0, 1)] * 20, integrality=1
    ),
    "no polish, log": run(ripples, integrality=HALF, polish=False, penalty="log"),
    "failures": run(patchy, integrality=HALF, x0=[0, 0, 1, 1, 2, 2]),
    "linear": run(valley, integrality=HALF, constraints=LinearConstraint(PLANES, [2, -9], 2)),
    "kept": run(ripples, constraints=LinearConstraint(PLANES, 1, [1, 3], keep_feasible=True)),
    "implied bounds": run(
        ripples, [(None, None)] * 3, constraints=LinearConstraint(np.eye(3) + 1, -5, 5)
    ),
    "first point by MILP": run(
        ripples, [(0, 3)] * 8, integrality=1, constraints=LinearConstraint(SPLIT, 0, 9), maxfun=60
    ),
    "nonlinear": run(ripples, integrality=HALF, constraints=RING),
    "nonlinear, no polish": run(ripples, integrality=HALF, constraints=RING, polish=False),
    "slack": run(
        lambda x: x[5],
        integrality=[1] * 5 + [0],
        constraints=NonlinearConstraint(lambda x: ripples(x[:5]) / 9 - x[5], -np.inf, 0),
    ),
    "lists": run(valley, discrete={0: E12 - 2, 1: np.arange(9) / 4}),
    "lists in rows": run(
        ripples,
        discrete={0: E12 - 2, 1: np.arange(9) / 4},
        constraints=[
            LinearConstraint(PLANES, 2, 2),
            NonlinearConstraint(ball, 0, 9, jac=lambda x: 2 * x),
        ],
    ),
    "lipschitz": run(ripples, BOX[:2], integrality=HALF[:2], lipschitz=[20, 20]),
    "target": run(valley, integrality=HALF, f_target=5),
    "abb": run(ripples, BOX[:4], integrality=HALF[:4], constraints=RING, method="abb"),
    "abb, lists": run(valley, BOX[:3], discrete={0: E12 - 2}, method="abb"),
    "gradient": run(
        ripples, BOX * 10, integrality=1, jac=lambda x: 2 * (x - 0.7) + 9 * np.cos(3 * x)
    ),
    "costly": run(ripples, integrality=HALF, costly=True, maxfun=120),
    "costly, nonlinear": run(ripples, integrality=HALF, constraints=RING, costly=True, maxfun=120),
    "costly, gated": run(ripples, BOX[:3], constraints=GATE, costly=True, maxfun=60),
    "gated": run(ripples, integrality=HALF, constraints=[GATE, RING], maxfun=600),
    "known": run(valley, integrality=HALF, known=[(x, valley(x)) for x in np.eye(6)], maxfun=400),
    "noisy": run(rough, integrality=HALF, noisy=True, f_target=-99, maxfun=600),
    "noisy, costly": run(rough, BOX[:3], noisy=True, costly=True, maxfun=70),
    "processes": run(
        ripples,
        integrality=HALF,
        constraints=NonlinearConstraint(ball, 1, 9),
        workers=2,
        maxfun=400,
    ),
    "vectorized": run(by_columns, integrality=HALF, vectorized=True),
    "threads": on_threads,
    "ask and tell": told,
    "a set of one's own": partial(
        expmip.exact_penalty,
        ripples,
        [(0, 5)] * 3,
        lambda x, eps: np.abs(x - on_or_off(x)).sum() / eps,
        on_or_off,
        maxfun=800,
    ),
}
IN_ANY_ORDER = ("processes", "threads")


def hashed(data):
    return hashlib.sha256(data).hexdigest()[:16]


def digest(name, solver):
    with tempfile.TemporaryDirectory() as folder:
        result = solver(checkpoint=Path(folder, "journal"))
        table = np.column_stack(expmip.read_journal(Path(folder, "journal")))
    table = np.unique(table, axis=0) if name in IN_ANY_ORDER else table
    trace = [np.r_[step.x, step.z, step.eps, step.delta, step.nfev] for step in result.trace]
    data = b"".join(part.tobytes() for part in (table, result.x, *trace)) + result.message.encode()
    return f"{result.nfev} {result.fun!r} {result.dual_bound!r} {hashed(data)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="also run some MINLPLib models from this folder")
    args = parser.parse_args()
    runs = dict(RUNS)
    if args.data:
        for name in list(json.loads((args.data / "index.json").read_text()))[::20]:
            model = expmip.read_nl(args.data / f"{name}.nl")
            runs[name] = partial(expmip.solve, model, maxfun=1000)
            runs[f"{name}, abb"] = partial(expmip.solve, model, method="abb", maxfun=40)
    for name, solver in runs.items():
        print(f"{name}: {digest(name, solver)}", flush=True)
    seen = []
    for biased in (False, True):
        expmip.direct(lambda x: seen.append(x) or ripples(x), BOX, locally_biased=biased)
    print(f"direct: {len(seen)} {hashed(np.array(seen).tobytes())}")


if __name__ == "__main__":
    main()
