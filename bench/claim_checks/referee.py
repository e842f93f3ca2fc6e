"""Judges what a result claims, in the user's own values, with no help from the solver."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from claim_checks.formulas import EPS, Exact, exactly, in_floats, mp
from claim_checks.problem import Problem, Row
from claim_checks.sampling import box_samples, misses, samples, snapped

INFEASIBLE = 6
# Ten times what the solver promises, so that only a clear miss is a fault.
_TOLERANCE, _ULPS, _SHARE_OF_BOUND = 1e-5, 40, 1e-11
_HAIR = 1e-4  # of the objective's range
_TRIES = 25  # candidates for a witness, of each kind


class Fault(NamedTuple):
    kind: str
    detail: str


class Witness(NamedTuple):
    x: np.ndarray
    value: float
    ceiling: Any  # the most that the objective can be there, with its rounding
    is_exact: bool  # whether it meets the rows without the help of rounding


class Verdict(NamedTuple):
    faults: list[Fault]
    witnessed: bool  # whether a bound was compared with a confirmed feasible point


def judge(problem: Problem, result: Any, evaluated: list[np.ndarray] | None = None) -> Verdict:
    """`evaluated` holds the points at which a black box was called, if they are known."""
    sign = -1 if problem.maximise else 1
    x, fun, bound = np.asarray(result.x, float), sign * result.fun, sign * result.dual_bound
    with np.errstate(all="ignore"):
        faults = [*_status_faults(problem, result, fun, bound)]
        if result.success:
            faults += _point_faults(problem, x, fun)
        if evaluated and (result.certified or result.status == INFEASIBLE):
            faults += _count_faults(problem, result.message, np.array(evaluated).T)
        if result.status == INFEASIBLE:
            bound = math.inf
        witness = _lowest_witness(problem, x, bound) if bound > -math.inf else None
        if bound > -math.inf:
            faults += _tolerance_faults(problem, result, bound)
    if witness and witness.ceiling < bound:
        kind = "false infeasibility" if bound == math.inf else "false bound"
        kind += "" if witness.is_exact else ", by a row's rounding"
        claim = f"dual_bound {result.dual_bound!r}{' (certified)' if result.certified else ''}"
        faults.append(Fault(kind, f"{claim}, but {sign * witness.value!r} at {witness.x.tolist()}"))
    return Verdict(faults, witness is not None)


def _status_faults(problem: Problem, result: Any, fun: float, bound: float) -> Iterator[Fault]:
    options = {"gap_abs": 1e-6, "gap_rel": 1e-4} | problem.keywords.get("options", {})
    gap = max(options["gap_abs"], options["gap_rel"] * abs(fun))
    if result.certified and not (math.isfinite(fun) and fun - bound <= gap * (1 + 1e-9)):
        yield Fault("open gap", f"certified with fun {fun!r}, bound {bound!r} and gap {gap!r}")
    contradictions = {
        "certified without success": result.certified and not result.success,
        "status 0 without certified": result.status == 0 and not result.certified,
        "status 6 with success": result.status == INFEASIBLE and result.success,
        "dual_bound is NaN": math.isnan(bound),
        "dual_bound is past fun": result.success and bound > fun,
        "nfev is past maxfun": result.nfev > problem.keywords.get("maxfun", math.inf),
    }
    yield from (Fault("contradiction", text) for text, holds in contradictions.items() if holds)


def _tolerance_faults(problem: Problem, result: Any, bound: float) -> Iterator[Fault]:
    """A bound must cover the points that count as feasible only by tolerance or by rounding."""
    # Two claims leave out what a move by a hair would gain: that of a run which says that it cut
    # the tolerance, and that of a lattice on which the rows pin the real variables.
    may_pin = problem.keywords.get("method") != "abb"
    is_cut = "times that tolerance" in result.message
    for x in map(np.array, problem.tolerated):
        value, exact = float(in_floats(problem.objective, x)), exactly(problem.objective, x)
        values = in_floats(problem.objective, box_samples(problem))
        values = np.r_[value, values[np.isfinite(values)]]
        rounding = 2 * exact.error if exact else 1e-12 * np.abs(values).max()
        ceiling = value + rounding + (_HAIR * np.ptp(values) if may_pin or is_cut else 0)
        if ceiling < bound and all(r.miss(r.in_floats(x)) <= r.allowed for r in problem.rows):
            kind = "false infeasibility" if bound == math.inf else "false bound"
            yield Fault(f"{kind}, within tolerance", f"{bound!r}, but {value!r} at {x.tolist()}")


def _point_faults(problem: Problem, x: np.ndarray, fun: float) -> Iterator[Fault]:
    if not all(v.admits(value) for v, value in zip(problem.variables, x, strict=True)):
        yield Fault("false success, outside the domain", f"x is {x.tolist()}")
        return
    value = float(in_floats(problem.objective, x))
    if not fun < math.inf:
        yield Fault("false success, at a failed point", f"fun is {fun} at {x.tolist()}")
    elif fun != value and not (problem.as_model and _is_model_value(problem, x, fun, value)):
        yield Fault("wrong fun", f"fun is {fun!r}, but the function gives {value!r}")
    for i, row in enumerate(problem.rows):
        value, exact = float(row.in_floats(x)), _exact_row(row, x)
        if math.isnan(value):
            if not (problem.as_model and exact):
                yield Fault("false success, at a failed point", f"row {i} is NaN at {x.tolist()}")
        elif not row.lower <= value <= row.upper:
            miss = min(row.miss(value), row.miss(exact.value) if exact else math.inf)
            allowed = _TOLERANCE * _scale(problem, row) + _rounding(problem, row, x, exact)
            if miss > allowed:
                kind = f"false success, {'linear' if row.is_linear else 'nonlinear'} row missed"
                sizes = f"by {float(miss):.3g}, where {float(allowed):.3g} is allowed"
                yield Fault(kind, f"row {i} at {x.tolist()}, {sizes}")


def _is_model_value(problem: Problem, x: np.ndarray, fun: float, value: float) -> bool:
    """A model has its own arithmetic, whose last digits may differ from NumPy's."""
    exact = exactly(problem.objective, x)
    if exact is None:
        return math.isclose(fun, value, rel_tol=1e-9)
    return abs(fun - exact.value) <= 4 * exact.error


def _exact_row(row: Row, x: np.ndarray) -> Exact | None:
    if not row.is_linear:
        return exactly(row.body, x)
    terms = [mp.mpf(a) * float(value) for a, value in zip(row.body, x, strict=True)]
    return Exact(mp.fsum(terms), EPS * len(terms) * mp.fsum(terms, absolute=True) / 2)


def _scale(problem: Problem, row: Row) -> float:
    """How much the row varies over the box, up to 1. A constant row has its size for a unit."""
    widths = np.array([v.bounds[1] - v.bounds[0] for v in problem.variables])
    if row.is_linear:
        sizes = np.abs(row.body)
        return min(1.0, sizes.max(), sizes[sizes > 0] @ widths[sizes > 0])
    values = row.in_floats(box_samples(problem))
    # The few samples of a row that is undefined nearly everywhere say nothing of its range.
    is_rare, values = np.isnan(values).mean() > 0.9, values[~np.isnan(values)]
    if np.isinf(widths).any() or np.isinf(values).any() or is_rare:
        return 1.0
    return min(1.0, np.ptp(values) or abs(values[0]))


def _bound_size(row: Row) -> float:
    return max(abs(side) for side in (row.lower, row.upper, 0) if math.isfinite(side))


def _rounding(problem: Problem, row: Row, x: np.ndarray, exact: Exact | None) -> Any:
    """The miss that the row's own arithmetic excuses at a returned point."""
    if not row.is_linear:
        return _SHARE_OF_BOUND * _bound_size(row) + (_ULPS * exact.error if exact else 0)
    terms = np.array(row.body) * x
    size = np.abs(terms).sum()
    is_discrete = all(v.is_discrete for v, a in zip(problem.variables, row.body, strict=True) if a)
    numbers = np.array([*row.body, *x[terms != 0], _bound_size(row)])
    if is_discrete and size < 2**53 and (numbers % 1 == 0).all():
        return min(0.5, _ULPS * EPS * size)  # sums of whole numbers are not rounded
    return _ULPS * EPS * max(size, _bound_size(row))


def _can_see_rounding(problem: Problem, row: Row, miss: float, error: Any) -> bool:
    """Whether the solver can tell that a miss is rounding. Of a black box it has only values."""
    if row.is_linear or problem.keywords.get("method") == "abb":
        return True
    scale = _scale(problem, row)
    is_all_noise = scale <= 8 * error < 1e-13 and _bound_size(row) == 0
    return is_all_noise or miss <= max(1e-7 * scale, 1e-13 * _bound_size(row))


def _settled(exact: Exact | None, value: float) -> bool:
    """Whether a value is defined, and floats and real arithmetic agree on it."""
    if exact is None or exact.error == mp.inf or not math.isfinite(value):
        return False
    return abs(value - exact.value) <= 2 * exact.error


def confirm(problem: Problem, x: np.ndarray) -> Witness | None:
    """The point as a witness, if mpmath agrees that it is feasible."""
    value, objective = float(in_floats(problem.objective, x)), exactly(problem.objective, x)
    is_admitted = all(v.admits(entry) for v, entry in zip(problem.variables, x, strict=True))
    if not (is_admitted and _settled(objective, value)):
        return None
    is_exact = True
    for row in problem.rows:
        level, exact = float(row.in_floats(x)), _exact_row(row, x)
        if not _settled(exact, level):
            return None
        miss = row.miss(level)
        if row.miss(exact.value) > 1e-60 * exact.error:  # mpmath rounds too
            is_exact = False
            if miss:
                return None
        elif miss and not _can_see_rounding(problem, row, miss, exact.error):
            return None
    return Witness(x, value, max(value, objective.value) + 2 * objective.error, is_exact)


def _lowest_witness(problem: Problem, returned: np.ndarray, bound: float) -> Witness | None:
    """A witness below the bound if the samples hold one, and else any witness."""
    points = samples(problem, returned)
    values = in_floats(problem.objective, points)
    meets, is_close = np.isfinite(values), np.isfinite(values)
    for row in problem.rows:
        errors = [_exact_row(row, x) for x in (points[:, 0], points[:, -1], *problem.planted)]
        error = max((float(e.error) for e in errors if e and e.error < mp.inf), default=0)
        miss = misses(row, points)
        meets &= miss == 0
        is_close &= miss <= 4 * error
    found = []
    for chosen in (np.flatnonzero(meets), np.flatnonzero(is_close & ~meets)):
        order = chosen[values[chosen].argsort(kind="stable")]
        below = order[values[order] < bound]
        # The lowest may all sit beside one pole, so others are spread over the rest.
        spread = below[_TRIES :: max(1, below.size // _TRIES)]
        for k in [*order[:_TRIES], *spread]:
            if found and values[k] >= bound:
                break
            if witness := confirm(problem, points[:, k].copy()):
                if witness.ceiling < bound and witness.is_exact:
                    return witness
                found.append(witness)
    return min(found, key=lambda witness: witness.ceiling, default=None)


def _count_faults(problem: Problem, message: str, points: np.ndarray) -> Iterator[Fault]:
    """A proof by exhaustion must say how many points failed."""
    if "lipschitz" in problem.keywords:
        return
    failed = ~(in_floats(problem.objective, points) < np.inf)
    must_count = (points == snapped(problem, points)).all(axis=0)
    for row in problem.rows:
        if row.is_linear:
            must_count &= misses(row, points) == 0
        else:
            failed |= np.isnan(row.in_floats(points))
    least, most = int((failed & must_count).sum()), int(failed.sum())
    sentences = [text for text in message.split(". ") if re.search("fail|NaN", text)]
    counts = re.findall(r"(?<![\w.\[])\d[\d,]*(?![\w\]]|\.\d)", " ".join(sentences))
    is_counted = any(least <= int(count.replace(",", "")) <= most for count in counts)
    is_all = failed[must_count].all() and "Every point failed" in message
    if least and not (is_counted or is_all):
        yield Fault("failed points not counted", f"{least} failed, but it says {message!r}")
