"""Families whose best point is feasible as a user means it, though not in exact arithmetic."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from claim_checks.formulas import Formula, exactly, in_floats
from claim_checks.parts import Draft, plus, times
from claim_checks.problem import Row, Variable

# Half of what the manual allows a linear row of scale 1, and a tenth for a nonlinear one, whose
# scale is an estimate.
_LINEAR_MISS, _NONLINEAR_MISS = 5e-7, 1e-7
_TRIES = 200


def _ratio(d: Draft, least: float, most: float) -> float:
    bottom = d.choice([3, 7, 9, 11])
    return d.randint(math.ceil(least * bottom), math.floor(most * bottom)) / bottom


def _variables(d: Draft) -> None:
    kinds = d.choices(["real", "real", "integer", "integer", "list"], k=d.randint(1, 3))
    made = {
        "real": lambda: Variable(1.0, d.choice([2.0, 3.0, 4.0])),
        "integer": lambda: Variable(1.0, float(d.randint(2, 6)), integer=True),
        "list": lambda: Variable(1.0, 4.7, listed=[1.0, 1.5, 2.2, 3.3, 4.7]),
    }
    d.use([made[kind]() for kind in kinds])
    for j, v in enumerate(d.variables):
        if not v.is_discrete and d.chance(0.7):
            d.anchor[j] = _ratio(d, v.low, v.high)


def _body(d: Draft, is_linear: bool, digits: Callable[[float], float], state: Any) -> Any:
    """A row with its coefficients cut to `digits`. The same `state` gives the same row."""
    d.setstate(state)
    slopes = [d.sign() * _ratio(d, 0.2, 2) * d.chance(0.8) for _ in d.variables]
    slopes[d.index()] = _ratio(d, 1, 2)
    if is_linear:
        return [digits(a) + 0.0 for a in slopes]
    terms = []
    for j, a in enumerate(slopes):
        x, other = ("x", j), ("x", d.index())
        term = d.choice([("square", x), ("multiply", x, other), ("exp", times(0.5, x))])
        terms += [times(digits(abs(a)), term)] * bool(a)
    return plus(*terms)


def _rounded_rows(d: Draft, digits: Callable[[float], float]) -> Formula:
    """Rows that meet at one point until their data are rounded, and then conflict or cut it off."""
    _variables(d)
    anchor, wanted = np.array(d.anchor), d.randint(1, len(d.variables) + 1)
    for _ in range(_TRIES):
        is_linear = d.chance(0.6)
        state = d.getstate()
        level = digits(float(Row(_body(d, is_linear, float, state)).in_floats(anchor)))
        body = _body(d, is_linear, digits, state)
        value = float(Row(body).in_floats(anchor))
        one_side = (level, math.inf) if value < level else (-math.inf, level)
        row = Row(body, *d.choice([one_side, (level, level)]))
        row.allowed = _LINEAR_MISS if is_linear else _NONLINEAR_MISS
        if abs(level) > 0.01 and row.allowed / 100 < row.miss(value) <= row.allowed:
            d.rows.append(row)
        if len(d.rows) == wanted:
            break
    return _least_at_anchor(d)


def _least_at_anchor(d: Draft) -> Formula:
    d.problem.tolerated.append(d.anchor)
    offsets = [plus(("x", j), -value) for j, value in enumerate(d.anchor)]
    distance = plus(*((d.choice(["abs", "square"]), offset) for offset in offsets))
    return d.choice([distance, plus(distance, 1.0), plus(distance, d.tilt(0.1)), d.tilt()])


def rounded_data(d: Draft) -> Formula:
    return _rounded_rows(d, lambda value: float(f"{value:.7g}"))


def float32_data(d: Draft) -> Formula:
    return _rounded_rows(d, lambda value: float(np.float32(value)))


def domain_edges(d: Draft) -> Formula:
    """An operand that floating point puts on the edge of a domain, and exact arithmetic past it."""
    for _ in range(_TRIES):
        at, slope = float(d.randint(2, 30)), d.choice([0.1, 0.3, 0.7, 0.01, 1.1])
        line = ("subtract", float(f"{slope * at:.15g}"), times(slope, ("x", 0)))
        u, share = d.choice([line, ("negative", line)]), times(1 / at, ("x", 0))
        power = ("to a constant", u, d.choice([0.3, 1.5]))
        term = d.choice([("sqrt", u), power, (d.choice(["arccos", "arcsin", "arccosh"]), share)])
        if exactly(term, np.array([at])) is None and np.isfinite(in_floats(term, np.array([at]))):
            break
    low, high = d.choice([(at, at), (at - 2, at), (at, at + 2), (at - 2, at + 2)])
    edge = Variable(low, high, integer=d.chance(0.5))
    other = Variable(0.0, d.choice([5.0, 999.0]), integer=edge.integer or d.chance(0.5))
    d.use([edge, other])
    d.anchor = [at, 0.0]
    d.problem.tolerated.append(d.anchor)
    pull = plus(times(10, ("abs", plus(("x", 0), -at))), ("x", 1))
    if d.chance(0.3):
        d.rows.append(Row(term, upper=5.0))
        return pull
    return plus(times(d.sign(), term), pull)
