"""What workers gain, what a journal costs, and how quick a small solve is beside SciPy's."""

import argparse
import math
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy.optimize
from harness import load_expmip, print_table
from speed_solvers import c_objective, library

import expmip

N = 10
BOUNDS = [(-5.0, 5.0)] * N
INTEGRALITY = np.arange(N) < N // 2
CENTRE = 0.37 + 0.043 * np.arange(N)
RSS_UNIT = 1 if sys.platform == "darwin" else 1024

Row = tuple[str, str, str]  # what is measured, the figure, and the target


def sphere(x: np.ndarray) -> Any:
    return ((x.T - CENTRE) ** 2).sum(axis=-1)


def ripples(x: np.ndarray) -> Any:
    return sphere(x) + 10 * (1 - np.cos(2 * np.pi * (x.T - CENTRE))).sum(axis=-1)


def rosenbrock(x: np.ndarray) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(axis=0)


SHAPES = {shape.__name__: shape for shape in (sphere, ripples, rosenbrock)}


def asleep(x: np.ndarray, shape: Callable) -> float:
    time.sleep(0.02)
    return shape(x)


@numba.njit
def busy(x: np.ndarray, steps: int) -> float:
    waste = x[0]
    for _ in range(steps):
        waste = math.sin(waste) + 1
    t = x - CENTRE
    return (t * t + 10 * (1 - np.cos(2 * np.pi * t))).sum() + 1e-300 * waste


def seconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The least wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def solve(fun: Any, *args: Any, **keywords: Any) -> Any:
    return expmip.minimize(fun, BOUNDS, args, **{"integrality": INTEGRALITY, **keywords})


def mode(polish: bool) -> str:
    return "defaults" if polish else "polish=False"


def batches() -> Iterator[Row]:
    """What the sizes of the batches allow. It counts, and so is the same on any machine."""
    for name, shape in SHAPES.items():
        for integers in (0, N // 2, N):
            for polish in (False, True):
                sizes: list[int] = []
                solve(
                    lambda x, shape, sizes: sizes.append(x.shape[1]) or shape(x),
                    *(shape, sizes),
                    integrality=np.arange(N) < integers,
                    maxfun=2000,
                    polish=polish,
                    vectorized=True,
                )
                gain = sum(sizes) / sum(math.ceil(size / 8) for size in sizes)
                label = f"most that 8 workers can gain, {name}, {integers} integers, {mode(polish)}"
                yield label, f"{gain:.1f}x", ""


def processes() -> Iterator[Row]:
    for name, shape in SHAPES.items():
        for polish, target in [(False, "6x"), (True, "4x")]:
            run = partial(solve, asleep, shape, maxfun=2000, polish=polish)
            gain = seconds(run) / seconds(partial(run, workers=8))
            yield f"8 processes, 20 ms asleep, {name}, {mode(polish)}", f"{gain:.2f}x", target


def threads() -> Iterator[Row]:
    step_seconds = seconds(lambda: busy(CENTRE, 100_000), 10) / 100_000
    steps = round(50e-6 / step_seconds)
    for polish in (False, True):
        run = partial(solve, busy, steps, maxfun=20_000, polish=polish)
        gain = seconds(run, 3) / seconds(partial(run, workers=2), 3)
        yield f"2 threads, 50 µs compiled, {mode(polish)}", f"{gain:.2f}x", "1.7x"


def journal() -> Iterator[Row]:
    count = 100_000
    run = partial(solve, lambda x: float(x @ x) - x[0] * x[7], maxfun=count)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.journal") for k in range(3)]
        plain = seconds(run, 3)
        writing = min(seconds(partial(run, checkpoint=path)) for path in paths)
        replay = seconds(partial(run, checkpoint=paths[0]), 3)
        assert len(expmip.read_journal(paths[0])[0]) == count
    yield "journal, added to an evaluation", f"{1e6 * (writing - plain) / count:.1f} µs", "20 µs"
    yield "replay of 1e5 records, beyond a free objective's run", f"{replay - plain:+.2f} s", "+1 s"


def small_solves() -> Iterator[Row]:
    keywords = {"bounds": BOUNDS[:2], "maxfun": 100}
    ours = partial(expmip.direct, c_objective(), **keywords)
    peer = partial(scipy.optimize.direct, library().make_builtin(), **keywords)

    def repeat(call: Callable[[], object], count: int) -> None:
        for _ in range(count):
            call()

    mine, theirs = (seconds(partial(repeat, call, 200), 30) / 200 for call in (ours, peer))
    counts = f"{ours().nfev} and {peer().nfev} evaluations"
    figure = f"{theirs / mine:.1f}x ({1e6 * mine:.1f} and {1e6 * theirs:.1f} µs; {counts})"
    yield "direct beside SciPy's, n = 2, a call", figure, "5x"
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    repeat(ours, 100_000)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * RSS_UNIT
    yield "growth of peak memory over 1e5 such calls", f"{growth / 1024:.0f} kB", "flat"


# Memory goes first, while no larger run has raised the peak.
PARTS = {part.__name__: part for part in (small_solves, journal, threads, batches, processes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; the default is all")
    chosen = parser.parse_args().parts or PARTS
    if not set(chosen) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    load_expmip()
    rows = [row for name, part in PARTS.items() if name in chosen for row in part()]
    print_table(["Measure", "Figure", "Target"], rows)


if __name__ == "__main__":
    main()
