"""Whether reading and evaluating an .nl model cost in proportion to its size.

Each model is Rosenbrock's chain with one nonlinear row for each link. The objective is
written as nested sums, so its depth grows with the model too.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import load_expmip

import expmip


def chain(n: int) -> str:
    links = range(n - 1)
    header = f"g3 1 1 0|{n} {n - 1} 1|{n - 1} 1|0 0|{n} {n} {n}|0 0|0 0 0 0 0|{2 * n - 2} 0|0 0"
    records = [header, "0 0 0 0 0"]
    records += [f"C{i}|o2|v{i}|v{i + 1}" for i in links]
    records += ["O0 0", *(f"o0|o0|o2|n100|o77|o1|v{i + 1}|o77|v{i}|o77|o1|v{i}|n1" for i in links)]
    records += ["n0", "r", *["1 4"] * (n - 1), "b", *["0 -5 5"] * n]
    records += [f"J{i} 2|{i} 0|{i + 1} 0" for i in links]
    return "|".join(records).replace("|", "\n") + "\n"


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def costs(path: Path) -> dict[str, float]:
    tracemalloc.start()
    model = expmip.read_nl(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    tape, x = model.objective, np.linspace(-1, 1, len(model.integrality))
    return {
        "file, MB": path.stat().st_size / 1e6,
        "read, s": cpu_seconds(lambda: expmip.read_nl(path), 1),
        "peak memory, MB": peak / 1e6,
        "value, µs": 1e6 * cpu_seconds(lambda: tape(x), 200),
        "gradient, µs": 1e6 * cpu_seconds(lambda: tape.jacobian(x), 200),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, default=1000, help="of the smaller model")
    sizes = [parser.parse_args().variables * factor for factor in (1, 10)]
    load_expmip()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"chain{n}.nl") for n in sizes]
        for path, n in zip(paths, sizes, strict=True):
            path.write_text(chain(n))
        small, large = map(costs, paths)
    print(f"{'variables':16}{sizes[0]:10}{sizes[1]:10}     ratio")
    for name, cost in small.items():
        print(f"{name:16}{cost:10.3f}{large[name]:10.3f}{large[name] / cost:10.1f}")


if __name__ == "__main__":
    main()
