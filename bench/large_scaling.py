"""The solver's own time and memory for each evaluation with a gradient, as n grows tenfold."""

import argparse
import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import harness
import numpy as np
from large_suite import families

MOST_RATIO = 12


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)


def measure(family: str, n: int, evaluations: int, is_warm: bool) -> tuple[float, float]:
    """Seconds and bytes an evaluation. Every size is sparse, so that only n differs.

    A virtual machine may have to fetch its memory from the host, and a large run would pay for that
    where a small one does not. A warm run has touched as much just before, which hides its peak.
    """
    families.MOST_DENSE, spent = 0, 0.0
    problem = families.instance(family, n, 1)

    def timed(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal spent
        began = time.perf_counter()
        returned = problem(x)
        spent += time.perf_counter() - began
        return returned

    harness.load_expmip()
    keywords = {"jac": True, "integrality": True, "constraints": problem.row or ()}
    harness.minimize(problem, problem.bounds, maxfun=3, **keywords)
    if is_warm:
        np.ones(3 * n * evaluations)
    before, began = peak_bytes(), time.perf_counter()
    count = harness.minimize(timed, problem.bounds, maxfun=evaluations, **keywords).nfev
    return (time.perf_counter() - began - spent) / count, (peak_bytes() - before) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs=2, type=int, default=[1000, 10000])
    parser.add_argument("--evaluations", type=int, default=3000)
    parser.add_argument("--repeats", type=int, default=2, help="the least figure counts")
    args = parser.parse_args()
    rows, worst = [], 0.0
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for family in families.FAMILIES:
            tasks = [(family, n, args.evaluations) for n in args.sizes]
            (cold_short, small), (cold_long, large) = (
                pool.submit(measure, *task, False).result() for task in tasks
            )
            runs = [
                [pool.submit(measure, *task, True).result()[0] for task in tasks]
                for _ in range(args.repeats)
            ]
            short, long = np.min(runs, axis=0)
            times = [f"{1e6 * short:.0f} µs", f"{1e6 * long:.0f} µs", f"{long / short:.1f}"]
            sizes = [f"{small / 1e3:.0f} kB", f"{large / 1e3:.0f} kB", f"{large / small:.1f}"]
            rows.append([family, *times, f"{cold_long / cold_short:.1f}", *sizes])
            worst = max(worst, long / short, large / small)
    harness.print_table(["family", *args.sizes, "ratio", "cold", *args.sizes, "ratio"], rows)
    allowed = MOST_RATIO ** math.log10(args.sizes[1] / args.sizes[0])
    print(f"At most {allowed:.3g}: {harness.verdict(worst <= allowed)}")


if __name__ == "__main__":
    main()
