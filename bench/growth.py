"""Whether a run's time and memory grow in proportion to its variables, rows and evaluations."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import load_expmip, print_table
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from speed import peak_memory
from speed_solvers import LOWER, UPPER, c_objective

import expmip

# The kind of problem, and its variables and evaluations at the smaller and the larger size.
CASES = [
    *(
        (kind, (n, 2000), (10 * n, 2000))
        for kind in ("direct", "bounds", "linear rows", "nonlinear rows")
        for n in (100, 1000)
    ),
    ("bounds", (10, 10**5), (10, 10**6)),
    ("linear rows", (10, 10**5), (10, 10**6)),
]


def run(kind: str, n: int, budget: int) -> int:
    """Half the variables are integers, and there is a row for each two neighbours."""
    bounds = [(LOWER, UPPER)] * n
    if kind == "direct":
        return expmip.direct(c_objective(), bounds, maxfun=budget, vol_tol=0, len_tol=0).nfev
    rows = {
        "bounds": (),
        "linear rows": LinearConstraint(sparse.diags([1.0, 1.0], [0, 1], (n - 1, n)), ub=1),
        "nonlinear rows": NonlinearConstraint(lambda x: x[1:] * x[:-1], -np.inf, 0.1),
    }[kind]
    integer = np.arange(n) % 2
    return expmip.minimize(
        c_objective(), bounds, integrality=integer, constraints=rows, maxfun=budget
    ).nfev


def cost(kind: str, n: int, budget: int) -> tuple[float, float]:
    """CPU seconds and MB."""
    run(kind, 4, 200)  # loads whatever is loaded lazily
    before, start = peak_memory(), time.process_time()
    assert run(kind, n, budget) == budget
    return time.process_time() - start, (peak_memory() - before) / 1e6


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    load_expmip()
    rows = []
    for kind, *sizes in CASES:
        costs = []
        for size in sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
                costs.append(child.submit(cost, kind, *size).result())
        cells = [
            " → ".join(f"{x:,}" for x in dict.fromkeys(pair)) for pair in zip(*sizes, strict=True)
        ]
        cells += [
            f"{a:.3g} → {b:.3g} ({b / max(a, 1e-3):.1f}×)" for a, b in zip(*costs, strict=True)
        ]
        rows.append([kind, *cells])
    print_table(["problem", "variables", "evaluations", "seconds", "MB"], rows)


if __name__ == "__main__":
    main()
