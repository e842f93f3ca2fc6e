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


def kernel_seconds() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_stime


def measure(family: str, n: int, evaluations: int) -> np.ndarray:
    """For each evaluation: seconds without the kernel's and with them, and bytes.

    The kernel's go to fresh pages. A virtual machine has some at hand, and fetches the rest from
    its host at many times the cost. Every size is sparse, so that only n differs.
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
    before, kernel, began = peak_bytes(), kernel_seconds(), time.perf_counter()
    count = harness.minimize(timed, problem.bounds, maxfun=evaluations, **keywords).nfev
    own = time.perf_counter() - began - spent
    return np.array([own - (kernel_seconds() - kernel), own, peak_bytes() - before]) / count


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
            runs = [
                [pool.submit(measure, family, n, args.evaluations).result() for n in args.sizes]
                for _ in range(args.repeats)
            ]
            (short, all_short, small), (long, all_long, large) = np.min(runs, axis=0)
            times = [f"{1e6 * short:.0f} µs", f"{1e6 * long:.0f} µs", f"{long / short:.1f}"]
            sizes = [f"{small / 1e3:.0f} kB", f"{large / 1e3:.0f} kB", f"{large / small:.1f}"]
            rows.append([family, *times, f"{all_long / all_short:.1f}", *sizes])
            worst = max(worst, long / short, large / small)
    harness.print_table(
        ["family", *args.sizes, "ratio", "with the kernel", *args.sizes, "ratio"], rows
    )
    allowed = MOST_RATIO ** math.log10(args.sizes[1] / args.sizes[0])
    print(f"At most {allowed:.3g}: {harness.verdict(worst <= allowed)}")


if __name__ == "__main__":
    main()
