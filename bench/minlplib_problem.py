"""A MINLPLib model as a black box, and the referee that counts and judges its points."""

import ctypes
import hashlib
import math
import multiprocessing
import zlib
from pathlib import Path
from statistics import NormalDist

import numpy as np
from harness import Record, Stop
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import expmip

FEASIBILITY_TOLERANCE = 1e-5  # times max(1, |bound|)
GAP_TOLERANCE = 1e-3  # times max(1, |optimum|)


def widened(lb: np.ndarray, ub: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    return lb - tolerance * np.maximum(1, abs(lb)), ub + tolerance * np.maximum(1, abs(ub))


class Judge:
    """Evaluates and checks points in the model's own variables, with none of a solver's logic."""

    def __init__(self, path: Path, entry: Record) -> None:
        self.model = model = expmip.read_nl(path)
        self.lb, self.ub = np.array(entry["lb"], float), np.array(entry["ub"], float)
        self.matrix = model.linear.A.toarray()
        self._sign = -1 if entry["sense"] == "max" else 1
        self._optimum = self._sign * entry["optimum"]
        self._lowest, self._highest = widened(
            np.concatenate([self.lb, model.linear.lb, model.nonlinear.lb]),
            np.concatenate([self.ub, model.linear.ub, model.nonlinear.ub]),
            FEASIBILITY_TOLERANCE,
        )

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective, to be minimised, and the nonlinear rows."""
        return self._sign * float(self.model.objective(x)[0]), self.model.nonlinear.fun(x)

    def gap(self, value: float) -> float:
        return abs(value - self._optimum) / max(1, abs(self._optimum))

    def is_feasible(self, x: np.ndarray, rows: np.ndarray) -> bool:
        if (x[self.model.integrality] % 1).any():
            return False
        values = np.concatenate([x, self.matrix @ x, rows])
        return bool(((self._lowest <= values) & (values <= self._highest)).all())


class Disguise:
    """The solver's variables y = (sign * x + shift)[order]. With no seed, y is x."""

    def __init__(self, judge: Judge, name: str, seed: int | None) -> None:
        n, integrality = len(judge.lb), judge.model.integrality
        order, sign, shift = np.arange(n), np.ones(n), np.zeros(n)
        if seed is not None:
            rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
            order, sign, shift = rng.permutation(n), rng.choice([-1, 1], n), rng.uniform(-10, 10, n)
            shift[integrality] = np.round(shift[integrality])
        ends = sign * np.array([judge.lb, judge.ub]) + shift
        self._judge, self._sign, self._shift = judge, sign, shift
        self._unshuffle = np.argsort(order)
        self._lb, self._ub = ends.min(axis=0), ends.max(axis=0)

        self.bounds = Bounds(self._lb[order], self._ub[order])
        self.integrality = integrality[order]
        matrix, rows = judge.matrix * sign, judge.model.linear
        offset = matrix @ shift
        self.linear = LinearConstraint(matrix[:, order], rows.lb + offset, rows.ub + offset)

    def undo(self, y: np.ndarray) -> np.ndarray:
        y = y[self._unshuffle]
        x = self._sign * (y - self._shift)
        # Rounding must not carry a point of the solver's box out of the model's.
        inside = (self._lb <= y) & (y <= self._ub)
        return np.where(inside, np.minimum(np.maximum(x, self._judge.lb), self._judge.ub), x)


def six_digits(outputs: np.ndarray, _: bytes) -> np.ndarray:
    return np.array([float(f"{output:.5e}") for output in outputs.tolist()])


def single_precision(numbers: np.ndarray, _: bytes = b"") -> np.ndarray:
    with np.errstate(over="ignore"):
        return numbers.astype(np.float32).astype(float)


def noisy_objective(outputs: np.ndarray, point: bytes) -> np.ndarray:
    bits = int.from_bytes(hashlib.blake2b(point, digest_size=6).digest())
    outputs[0] *= 1 + 1e-4 * NormalDist().inv_cdf((bits + 0.5) / 2**48)
    return outputs


# What a solver is shown of the objective and the nonlinear rows. In "float32-inputs" the point is
# rounded first. In "whole", expmip gets relax=False, which is how the peers always run.
MODES = {
    "exact": None,
    "digits": six_digits,
    "float32": single_precision,
    "float32-inputs": single_precision,
    "noise": noisy_objective,
    "whole": None,
}


class Tally(ctypes.Structure):
    """A run so far. It lives in shared memory, so that it outlasts a solver that crashes."""

    _fields_ = (
        ("points", ctypes.c_long),  # distinct points evaluated
        ("solved_at", ctypes.c_long),  # the first solving point's number, or 0
        ("gap", ctypes.c_double),  # of the best feasible point sampled
    )


class BlackBox:
    """What a solver is given: `bounds`, `integrality`, `linear`, `objective` and `nonlinear`."""

    def __init__(
        self, judge: Judge, disguise: Disguise, budget: int, stop_early: bool, mode: str = "exact"
    ) -> None:
        self._roughen, self._is_single = MODES[mode], mode == "float32-inputs"
        self.bounds, self.integrality = disguise.bounds, disguise.integrality
        self.linear = disguise.linear
        rows = judge.model.nonlinear
        self.nonlinear = NonlinearConstraint(lambda y: self._sample(y)[1].copy(), rows.lb, rows.ub)
        self.constraints = [rows for rows in (self.linear, self.nonlinear) if len(rows.lb)]
        self.budget = budget
        self.tally = multiprocessing.RawValue(Tally, 0, 0, math.inf)
        self._judge, self._disguise, self._stop_early = judge, disguise, stop_early
        self._seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def objective(self, y: np.ndarray) -> float:
        return self._sample(y)[0]

    def gap_at(self, y: np.ndarray) -> float:
        """The gap of a returned point, evaluated afresh: infinite unless it is feasible."""
        x = self._disguise.undo(y)
        value, rows = self._judge.evaluate(x)
        valid = math.isfinite(value) and self._judge.is_feasible(x, rows)
        return self._judge.gap(value) if valid else math.inf

    def _sample(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        y = np.asarray(y, float) + 0.0  # -0.0 and 0.0 are one point
        key = y.tobytes()
        if key not in self._seen:
            tally = self.tally
            if tally.points == self.budget:
                raise Stop
            tally.points += 1
            x = self._disguise.undo(y)
            value, rows = self._seen[key] = self._judge.evaluate(x)
            if self._roughen:
                outputs = self._judge.evaluate(single_precision(x)) if self._is_single else None
                shown = self._roughen(np.append(*(outputs or (value, rows))), key)
                self._seen[key] = float(shown[0]), shown[1:]
            gap = self._judge.gap(value)
            if gap < tally.gap and self._judge.is_feasible(x, rows):
                tally.gap = gap
                if gap <= GAP_TOLERANCE and not tally.solved_at:
                    tally.solved_at = tally.points
                    if self._stop_early:
                        raise Stop
        return self._seen[key]
