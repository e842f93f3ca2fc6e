"""Random variables, formulas and rows, from which the families of problems are put together."""

import functools
import math
import random
from typing import Any

import numpy as np

from claim_checks.formulas import OPERATORS, Formula
from claim_checks.problem import Problem, Row, Variable

LISTS = ("even list", "uneven list", "offset list", "tiny list")
DISCRETE = ("integer", "integer", "integer", "offset integer", *LISTS)
CONTINUOUS = ("real", "real", "real", "scaled real", "scaled real", "offset real")
ANY = DISCRETE + CONTINUOUS + CONTINUOUS
_EXPONENTS = (-3, -2, -1, -0.5, 0, 1 / 3, 0.5, 1, 1.5, 2, 2, 3, 4, 5, 2.5, 7)


def times(factor: float, formula: Formula) -> Formula:
    return formula if factor == 1 else ("multiply", float(factor), formula)


def plus(*terms: Formula) -> Formula:
    return functools.reduce(lambda u, v: ("add", u, v), [term for term in terms if term != 0])


class Draft(random.Random):
    """A problem in the making. Its rows are placed around one point, the anchor."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.problem = Problem([], 0.0)
        self.variables, self.rows = self.problem.variables, self.problem.rows
        self.keywords, self.note = self.problem.keywords, self.problem.features.add
        self.anchor: list[float] = []

    def chance(self, share: float) -> bool:
        return self.random() < share

    def sign(self) -> float:
        return self.choice([-1.0, 1.0])

    def weight(self) -> float:
        return self.sign() * self.choice(
            [1, 1, 2, 3, 0.1, 0.3, 0.5, round(self.uniform(0.1, 4), 2)]
        )

    def scale(self, what: str, share: float) -> float:
        if not self.chance(share):
            return 1.0
        power = self.choice([-12, 12, self.randint(-12, -1), self.randint(1, 12)])
        self.note(f"{what} scaled {'up' if power > 0 else 'down'}")
        return 10.0**power

    def offset(self, what: str, share: float) -> float:
        if not self.chance(share):
            return 0.0
        self.note(f"{what} with an offset")
        return self.weight() * 10.0 ** self.randint(-12, 12)

    def add_variables(self, count: int, kinds: tuple[str, ...]) -> None:
        shared = self._variable(self.choice(kinds))
        alike = self.chance(0.35)
        drawn = [
            Variable(**vars(shared)) if alike or not j else self._variable(self.choice(kinds))
            for j in range(count)
        ]
        if count > 1 and self.chance(0.05):
            self.note("fixed variable")
            drawn[0] = Variable(drawn[0].high, drawn[0].high, drawn[0].integer)
        self.use(drawn)

    def use(self, variables: list[Variable]) -> None:
        self.variables += sorted(variables, key=lambda v: v.integer)  # as .nl files need
        self.anchor = self.point()

    def _variable(self, kind: str) -> Variable:
        self.note(kind)
        size = self.randint(2, 6)
        if kind in LISTS:
            values = self._values(kind, size)
            return Variable(values[0], values[-1], listed=values)
        if kind.endswith("integer"):
            low = float(self.choice([0, 0, 1, 1, -1, -2, 1 - size]))
            if kind == "offset integer":
                low += self.choice([-1, 1, 2]) * 10.0 ** self.randint(3, 14)
            return Variable(low, low + size - 1, integer=True)
        width = self.choice([1.0, 2.0, 5.0, round(self.uniform(0.2, 8), 1)])
        low = self.choice([0.0, 0.0, 0.0 - width, -width / 2, 1.0, round(self.uniform(-3, 3), 1)])
        if kind == "offset real":
            low += self.sign() * 10.0 ** self.randint(3, 12)
        unit = self.scale("variable", kind == "scaled real")
        return Variable(low * unit, (low + width) * unit)

    def _values(self, kind: str, size: int) -> list[float]:
        step, first = self.choice([0.1, 0.25, 0.3, 1.0, 7.0]), self.choice([0, 0, 1, -2])
        even = [step * (first + k) for k in range(size)]
        uneven = sorted(self.sample([-3.3, -1.0, 0.0, 0.1, 0.2, 0.3, 1.0, 2.2, 4.7, 10.0], size))
        if kind == "even list":
            return even
        if kind == "uneven list":
            unit = self.scale("variable", 0.3)
            return [unit * value for value in uneven]
        values = self.choice([even, uneven])
        if kind == "offset list":
            offset = self.choice([1, 2.4, -1]) * 10.0 ** self.randint(6, 12)
            return [offset + value for value in values]
        unit = 10.0 ** self.choice([-12, -12, -9, -7])
        return [unit * value for value in values]

    def value(self, v: Variable) -> float:
        if v.listed is not None:
            return self.choice(v.listed)
        if v.integer:
            return float(self.randint(int(v.low), int(v.high)))
        share = self.choice([0, 1, 0.5, self.random(), self.random(), self.random()])
        return min(v.low + share * (v.high - v.low), v.high)

    def point(self) -> list[float]:
        return [self.value(v) for v in self.variables]

    def values_of(self, body: Any) -> np.ndarray:
        """The finite values of a formula or a linear row at some points."""
        values = Row(body).in_floats(np.array([self.point() for _ in range(16)]).T)
        return values[np.abs(values) < 1e100]

    def spread(self, body: Any) -> float:
        values = self.values_of(body)
        return (float(f"{np.ptp(values):.2g}") if values.size else 0.0) or 1.0

    def index(self) -> int:
        return self.randrange(len(self.variables))

    def operand(self, j: int, edge: float = 0.0, reach: float | None = None) -> Formula:
        """A line in x[j] that starts at `edge`, ends there, or crosses it at a point of x[j]."""
        v = self.variables[j]
        pivot = self.choice([v.low, v.high, self.value(v)])
        reach = reach or self.choice([1, 2, 2, 5, 0.5])
        slope = self.sign() * float(f"{reach / (v.high - v.low or 1):.2g}")
        if 0.2 <= abs(slope) <= 5 and self.chance(0.5):
            slope = math.copysign(1, slope)
        return plus(times(slope, ("subtract", ("x", j), pivot) if pivot else ("x", j)), edge)

    def shares(self) -> list[Formula]:
        """Each variable as a share of its range."""
        return [
            times(1 / (v.high - v.low or 1), plus(("x", j), -v.low))
            for j, v in enumerate(self.variables)
        ]

    def names(self) -> list[str]:
        return [name for name, op in OPERATORS.items() if op.nl or not self.problem.as_model]

    def apply(self, name: str, operand: Any) -> Formula:
        """The operator on operands that `operand(edge)` draws."""
        op = OPERATORS[name]
        operands = [operand(self.choice(op.edges)) for _ in range(op.arity)]
        if name == "to a constant":
            operands[1] = float(self.choice(_EXPONENTS))
        elif name == "of a constant":
            operands[0] = self.choice([0.1, 0.5, 1.0, 2.0, 10.0, 0.0, -2.0])
        elif name == "clip" and self.chance(0.7):
            operands[1:] = self.choice([(0.0, 1.0), (-1.0, 0.0), (-0.5, 0.5)])
        elif op.arity == 2 and name != "power" and self.chance(0.2):
            operands[self.randrange(2)] = self.choice([1.0, -1.0, 2.0, 0.0 + (name == "divide")])
        return (name, *operands)

    def term(self, depth: int = 1) -> Formula:
        def operand(edge: float) -> Formula:
            if depth > 1 and self.chance(0.6):
                return plus(self.term(depth - 1), self.choice([0.0, edge]))
            return self.operand(self.index(), edge)

        return self.apply(self.choice(self.names()), operand)

    def tilt(self, size: float = 1.0) -> Formula:
        lines = [self.operand(j, reach=1) for j in range(len(self.variables))]
        return plus(*(times(size * self.weight(), line) for line in lines))

    def bowl(self) -> Formula:
        return plus(*(("square", self.operand(j)) for j in range(len(self.variables))))

    def plain_objective(self) -> Formula:
        return self.choice([self.tilt, self.bowl, lambda: plus(self.term(), self.tilt())])()

    def raw_term(self) -> Formula:
        """A term in the variables as they stand, so that it has their scale."""
        u, v = ("x", self.index()), ("x", self.index())
        product, total = ("multiply", u, v), ("add", u, v)
        return self.choice(
            [product, total, ("subtract", u, v), ("divide", product, total), ("divide", u, v), u]
        )

    def linear_body(self) -> list[float]:
        unit, balanced = self.scale("row", 0.35), self.chance(0.6)
        widths = [(v.high - v.low or 1) if balanced else 1 for v in self.variables]
        body = [self.weight() * unit / 10.0 ** round(math.log10(width)) for width in widths]
        if len(body) > 1 and self.chance(0.25):
            body[self.index()] = 0.0
        return body

    def nonlinear_body(self) -> Formula:
        body = self.choice([self.raw_term, self.term, lambda: plus(self.term(), self.tilt())])()
        return plus(times(self.scale("row", 0.35), body), self.offset("row", 0.15))

    def add_row(self, body: Any = None) -> None:
        """A row that is tight at the anchor, or that just holds or just fails there."""
        if body is None:
            body = self.linear_body() if self.chance(0.5) else self.nonlinear_body()
        level, spread = float(Row(body).in_floats(np.array(self.anchor))), self.spread(body)
        if not abs(level) < 1e100:
            level = 0.0
        if self.chance(0.3):
            level += self.sign() * spread * self.choice([0.3, 0.03, 1e-3, 1e-4, 1e-7])
        elif self.chance(0.3):
            level = float(f"{level:.15g}")  # as a user would type it: 0.3 for 0.1 + 0.2
        ranges = [(-math.inf, level), (level, math.inf)] * 2 + [(level, level)] * 2
        self.rows.append(Row(body, *self.choice([*ranges, (level, level + 0.3 * spread)])))

    def add_rows(self, *counts: int) -> None:
        for _ in range(self.choice(counts)):
            self.add_row()

    def finish(self, objective: Formula) -> None:
        """Scale the objective. Its gap often follows, or a tiny one would be proved for free."""
        unit = self.scale("objective", 0.35)
        self.problem.objective = plus(times(unit, objective), self.offset("objective", 0.12))
        if self.chance(0.6):
            gap = 1e-6 * min(1.0, unit * self.spread(objective))
            self.keywords["options"] = {"gap_abs": gap, "gap_rel": self.choice([1e-4, 1e-4, 1e-7])}
        self.problem.planted.append(self.anchor)
