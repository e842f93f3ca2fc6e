"""Random combinations of keywords, checked against the manual's promises.

    python tests/simulations/combinations.py 0 2000    # those with the seeds 0 to 1999

A seed draws a `Case`: a small problem, and keywords. It is run plainly, and then in another way:
by workers, through `AskTell`, or killed and resumed. To add a keyword, draw it in `Case`.
"""

import contextlib
import itertools
import json
import math
import sys
import tempfile
import threading
import time
import traceback
import warnings
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
from expmip import Choice, Integer, Real

# Each as a named variable, as its bounds, and with its values if they can be listed.
KINDS = {
    "real": (Real(-1, 3), (-1, 3), None),
    "log": (Real(0.01, 3, log=True), (0.01, 3), None),
    "integer": (Integer(-1, 3), (-1, 3), range(-1, 4)),
    "listed": (Choice([-1, 0.3, 1.1, 2.2], ordered=True), (-1, 2.2), [-1, 0.3, 1.1, 2.2]),
    "unordered": (Choice([0, 1, 2]), (0, 2), range(3)),
}
GATE, ROW, TIMEOUT = 6.0, 2.5, 3.0
LOGGING = threading.Lock()  # so that a copy of the log and of the journal are of one moment
SLACK = 1e-5  # between what surely meets a constraint, and what surely does not


class Diverged(Exception):
    pass


class Case:
    def __init__(self, seed, folder):
        self.random = random = np.random.default_rng(seed)
        self.folder, self.log, self.on_call = Path(folder), None, None

        def pick(*options):
            return options[random.integers(len(options))]

        def chance(share):
            return bool(random.random() < share)

        self.kinds = [pick(*KINDS) for _ in range(pick(1, 2, 2, 3))]
        self.names = [f"v{j}" for j in range(len(self.kinds))] if chance(0.5) else None
        self.centre = random.uniform(-1, 3, len(self.kinds))
        self.way = pick("workers", "in step", "queue", "queue", "killed", "killed", "interrupted")
        is_told = self.way in ("in step", "queue")
        self.failure = pick(None, None, "nan", "nan" if is_told else "raises")
        self.edge = pick(0.5, 1.5, 2.5)  # it fails where the first variable is within 0.6 of this
        self.rows = pick(None, "function", "scalar bounds", "one value", "array bounds")
        self.gate = pick(None, None, "nonlinear", "linear")
        self.jac = pick(None, None, None, True, True if is_told else "function")
        self.noisy, self.costly = chance(0.25), chance(0.3)
        self.width = pick(1, 2, 3, 8)
        self.has_processes = not is_told and self.way != "killed" and chance(0.15)
        self.keywords = {
            "maxfun": pick(7, 25, 60, 70) if self.costly else pick(1, 7, 25, 60, 150),
            "noisy": self.noisy,
            "costly": self.costly,
            "history": True,
            "catch": Diverged if self.failure == "raises" else (),
            "f_target": pick(None, None, None, 0.5),
            "rng": pick(None, seed),
            "x0": self.shown(self.any_point()) if chance(0.2) else None,
        }
        if self.has_processes and chance(0.5):
            self.keywords["timeout"] = TIMEOUT
            self.failure = "hangs" if chance(0.1) and self.keywords["maxfun"] < 9 else self.failure
        if self.gate == "linear" and self.names and "unordered" in self.kinds:
            self.gate = "nonlinear"
        self.known = [self.any_point() for _ in range(pick(0, 0, 1, 6))]
        self.knows_journal = chance(0.2)

    def __getstate__(self):
        return vars(self) | {"on_call": None}

    def __repr__(self):
        return repr({k: v for k, v in vars(self).items() if k not in ("random", "folder", "log")})

    def any_point(self):
        parts = [KINDS[kind] for kind in self.kinds]
        draws = [self.random.choice(k[2]) if k[2] else self.random.uniform(*k[1]) for k in parts]
        return tuple(map(float, draws))

    def shown(self, x):
        return dict(zip(self.names, x, strict=True)) if self.names else np.array(x)

    def plain(self, point):
        return tuple(map(float, point.values() if self.names else point))

    def fails(self, x):
        return self.failure is not None and abs(x[0] - self.edge) < 0.6

    def value(self, x):
        return float(np.sum((np.array(x) - self.centre) ** 2 + 0.2 * np.sin(3 * np.array(x))))

    def gradient(self, point):
        x = np.array(self.plain(point))
        return 2 * (x - self.centre) + 0.6 * np.cos(3 * x)

    def row_values(self, point):
        x = self.plain(point)
        return [sum(x)] if self.rows == "one value" else [sum(x), x[0] * x[-1]]

    def gate_value(self, point):
        x = self.plain(point)
        return -sum(x) * 5 if self.gate == "linear" else float(np.dot(x, x))

    def excess(self, x):
        """Over all the constraints."""
        point = self.shown(x)
        rows = max(self.row_values(point)) - ROW if self.rows else -1
        return max(rows, self.gate_value(point) - GATE if self.gate else -1)

    def is_whole(self, x):
        pairs = zip(x, self.kinds, strict=True)
        return all(KINDS[kind][2] is None or v in KINDS[kind][2] for v, kind in pairs)

    def is_solution(self, x, slack):
        return self.is_whole(x) and not self.fails(x) and self.excess(x) <= slack

    def returned(self, point, draw=0):
        x = self.plain(point)
        if self.fails(x):
            return math.nan
        noise = zlib.crc32(repr((x, draw)).encode()) / 2**32 - 0.5
        value = self.value(x) + 0.05 * noise * self.noisy
        value = (value, self.gradient(point)) if self.jac is True else value
        return value if self.rows in (None, "function") else (value, self.row_values(point))

    def fun(self, point):
        """A file has the calls, as they may be made in other processes."""
        x = self.plain(point)
        with LOGGING:
            if self.on_call:
                self.on_call()
            # Under workers, a kill may lose a draw that had finished. So there the noise is fixed.
            draw = self.calls().count(x) if self.noisy and self.width == 1 else 0
            with open(self.log, "a") as file:
                file.write(json.dumps(x) + "\n")
        if self.fails(x) and self.failure == "raises":
            raise Diverged(f"at {x[0]}")
        time.sleep(100 * TIMEOUT * (self.fails(x) and self.failure == "hangs"))
        return self.returned(point, draw)

    def calls(self):
        return [tuple(json.loads(line)) for line in self.log.read_text().splitlines()]

    def begin(self, name):
        """The arguments of a new run, which has its own log and journal."""
        self.log = self.folder / f"{name}.log"
        self.log.touch()
        return self.problem() | self.keywords | {"checkpoint": self.folder / name}

    def problem(self):
        parts, n = [KINDS[kind] for kind in self.kinds], len(self.kinds)
        rows = {
            None: [],
            "function": [NonlinearConstraint(self.row_values, -np.inf, ROW)],
            # `AskTell` takes as many values as there are bounds.
            "scalar bounds": [
                NonlinearConstraint(
                    None, -np.inf, [ROW] * 2 if self.way in ("in step", "queue") else ROW
                )
            ],
            "one value": [NonlinearConstraint(None, [-np.inf], [ROW])],
            "array bounds": [NonlinearConstraint(None, -np.inf, [ROW] * 2)],
        }[self.rows]
        if self.gate == "linear":
            rows.append(LinearConstraint([-5] * n, ub=GATE, keep_feasible=True))
        elif self.gate:
            rows.insert(0, NonlinearConstraint(self.gate_value, -np.inf, GATE, keep_feasible=True))
        problem = {
            "constraints": rows,
            "jac": self.gradient if self.jac == "function" else self.jac,
        }
        if self.names:
            return problem | {"bounds": {k: p[0] for k, p in zip(self.names, parts, strict=True)}}
        return problem | {
            "bounds": [part[1] for part in parts],
            "integrality": [kind in ("integer", "unordered") for kind in self.kinds],
            "discrete": {j: parts[j][2] for j in range(n) if self.kinds[j] == "listed"},
        }

    def prepare_known(self):
        known = [(self.shown(x), self.returned(self.shown(x))) for x in self.known]
        if self.knows_journal:
            call = self.begin("earlier") | {"maxfun": 6, "rng": 99, "relax": False, "noisy": False}
            expmip.minimize(self.fun, **call)
            known.append(call["checkpoint"])
            self.known += self.calls()
        self.keywords["known"] = known or None

    @contextlib.contextmanager
    def workers(self):
        if self.has_processes:
            yield self.width
        elif self.width == 1:
            yield 1
        else:
            with ThreadPoolExecutor(self.width) as pool:
                yield pool


def summary(result):
    history = {k: repr(v.tolist()) for k, v in result.history.items() if k != "seconds"}
    names = "x", "fun", "nfev", "nfail", "status", "certified"
    return [repr(result[name]) for name in names], history


def history_points(case, history):
    names = case.names or [f"x[{j}]" for j in range(len(case.kinds))]
    return [tuple(map(float, x)) for x in zip(*(history[name] for name in names), strict=True)]


def check_result(case, result, calls, journal, unasked=()):
    """What holds however a run is driven. `calls` are all its evaluations."""
    history, budget = result.history, case.keywords["maxfun"]
    assert result.nfev == len(calls) <= budget
    assert result.status != 1 or case.noisy or result.nfev == budget
    assert Counter(history_points(case, history)) == Counter(calls)
    assert result.nfail == sum(map(case.fails, calls)) == history["failed"].sum()
    assert (history["failed"] == (history["reason"] != "")).all() and (
        history["seconds"] >= 0
    ).all()
    if case.failure in ("raises", "hangs") and result.nfail:
        cause = "Diverged" if case.failure == "raises" else "timeout"
        assert f"{result.nfail} of {result.nfev}" in result.message and cause in result.message
        assert all(cause in reason for reason in history["reason"][history["failed"]])
    for x in calls:
        assert not case.gate or case.gate_value(case.shown(x)) <= GATE + 1e-9
        assert case.is_whole(x) or not (case.names or case.costly)
    kept = Counter(history_points(case, expmip.read_journal(journal, history=True)))
    assert not Counter(calls) - kept
    given = [*case.known, *unasked]
    assert all(x in kept for x in given if case.is_solution(x, -SLACK))
    if case.noisy:
        assert not result.certified
        is_full = budget >= 60 and result.nfev == budget and result.status == 1
        if is_full and any(case.is_solution(x, -SLACK) for x in calls[: budget // 2]):
            assert (
                sum(x in given or x in calls[:k] for k, x in enumerate(calls)) >= 11 + case.costly
            )
        return
    assert len(set(calls)) == len(calls) and not set(calls) & set(case.known)
    best = min((case.value(x) for x in calls + given if case.is_solution(x, 0)), default=math.inf)
    assert result.success or best == math.inf
    if result.success:
        x = case.plain(result.x)
        assert case.is_solution(x, SLACK) and result.fun == case.value(x) <= best
    if result.certified:
        points = itertools.product(*(KINDS[kind][2] for kind in case.kinds))
        assert result.fun == min(case.value(x) for x in points if case.is_solution(x, 1e-9))


def run_plainly(case, name, is_serial):
    call = case.begin(name)
    with case.workers() as workers:
        call |= {"workers": 1, "timeout": None} if is_serial else {"workers": workers}
        call["timeout"] = call.get("timeout") or (TIMEOUT if case.failure == "hangs" else None)
        result = expmip.minimize(case.fun, **call)
        calls = case.calls()
        check_result(case, result, calls, call["checkpoint"])
        assert summary(expmip.minimize(case.fun, **call)) == summary(result)
    assert case.calls() == calls
    return result


def run_broken(case):
    """A copy of the journal in the middle of a call is what a kill leaves."""
    call, count = case.begin("broken"), itertools.count()
    journal, left = call["checkpoint"], []
    when = int(case.random.integers(call["maxfun"]))

    def on_call():
        if next(count) == when:
            left[:] = journal.read_bytes(), case.log.read_text()
            raise KeyboardInterrupt

    case.on_call = on_call
    with case.workers() as workers:
        if case.has_processes:  # which would each count for themselves
            case.on_call, first = None, {"maxfun": call["maxfun"] if case.noisy else when + 1}
            expmip.minimize(case.fun, **call | first, workers=workers)
        else:
            with contextlib.suppress(KeyboardInterrupt):
                expmip.minimize(case.fun, **call, workers=workers)
    # Its pool has ended, and with that the calls that were under way.
    with case.workers() as workers:
        case.on_call = None
        if left and case.way == "killed":
            journal.write_bytes(left[0] + case.random.bytes(20) * bool(left[1]))
            case.log.write_text(left[1])
        kept = Counter(
            history_points(case, expmip.read_journal(journal, history=True))
            if expmip.read_journal(journal)[1].size
            else ()
        )
        lost = Counter(case.calls()) - kept
        assert lost.total() < case.width
        result = expmip.minimize(case.fun, **call, workers=workers)
    check_result(case, result, list((Counter(case.calls()) - lost).elements()), journal)
    return result


def run_in_step(case):
    call = case.begin("in step")
    with expmip.AskTell(**call) as search:
        while not search.done:
            search.ask(case.width)  # a costly batch is now as wide as that of so many workers
            points = list(search.ask())
            answers = [case.fun(point) for point in points]
            for k in case.random.permutation(len(points)):
                search.tell(points[k], answers[k])
    check_result(case, search.result(), case.calls(), call["checkpoint"])
    return search.result()


def run_as_queue(case):
    """Jobs finish in any order, the process restarts, and colleagues bring results of their own."""
    call, random, out, unasked = case.begin("queue"), case.random, [], []
    search = expmip.AskTell(**call)
    try:
        while out or not search.done:
            if random.random() < 0.1:
                search.close()
                search = expmip.AskTell(**call)
            if random.random() < 0.05:
                x = case.any_point()
                if x not in [*case.calls(), *unasked, *case.known] and "real" in case.kinds:
                    search.tell(case.shown(x), case.returned(case.shown(x)))
                    unasked.append(x)
            if len(out) < case.width:
                # After a restart, the points that are still out come again.
                new = [case.plain(point) for point in search.ask(case.width - len(out))]
                out += [x for x in new if x not in out]
            assert len(out) + len(case.calls()) <= call["maxfun"]
            assert out or search.done
            assert not (out and search.done and search.result().status == 1)
            if out:
                point = case.shown(out.pop(random.integers(len(out))))
                search.tell(point, case.fun(point))
    finally:
        search.close()
    check_result(case, search.result(), case.calls(), call["checkpoint"], unasked)


def check(seed):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*known")
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        case = Case(seed, folder)
        try:
            case.prepare_known()
            if case.way == "queue":
                return run_as_queue(case)
            # Only `costly` lets the workers change the points.
            expected = run_plainly(case, "plain", is_serial=not case.costly)
            if case.way == "workers":
                result = run_plainly(case, "workers", is_serial=False)
            else:
                result = run_in_step(case) if case.way == "in step" else run_broken(case)
            # A smaller budget has cut a batch short, which a larger one fills in another way.
            if not (case.costly and case.has_processes and case.way == "interrupted"):
                assert summary(result) == summary(expected)
        except BaseException as error:
            error.add_note(f"seed {seed}: {case}")
            raise


def main(first, last):
    broken = 0
    for seed in range(first, last):
        try:
            check(seed)
        except Exception:
            broken += 1
            print(traceback.format_exc(-2), flush=True)
    print(f"{broken} of {last - first} seeds broke a promise")
    return broken > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
