"""A problem of the benchmark of claims, and the Python program that hands it to expmip."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from claim_checks.formulas import Formula, in_floats, nl_words, operators_in, source

_IMPORTS = """\
import pathlib
import tempfile

import numpy as np
import scipy.special
from numpy import inf
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
"""
_READ_MODEL = """\
with tempfile.TemporaryDirectory() as folder:
    path = pathlib.Path(folder, "model.nl")
    path.write_text(text)
    model = expmip.read_nl(path)"""


@dataclass
class Variable:
    low: float
    high: float
    integer: bool = False
    listed: list[float] | None = None
    open_below: bool = False  # then `low` only says where the formulas are interesting
    open_above: bool = False

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.open_below else self.low,
            math.inf if self.open_above else self.high,
        )

    @property
    def is_discrete(self) -> bool:
        return self.integer or self.listed is not None

    @property
    def count(self) -> float:
        """How many values it can take."""
        if self.listed is not None:
            return len(self.listed)
        lower, upper = self.bounds
        return upper - lower + 1 if self.integer or lower == upper else math.inf

    def admits(self, value: float) -> bool:
        lower, upper = self.bounds
        if self.listed is not None:
            return value in self.listed
        is_inside = math.isfinite(value) and lower <= value <= upper
        return is_inside and (not self.integer or value == round(value))


@dataclass
class Row:
    body: Formula | list[float]  # a list holds the coefficients of a linear row
    lower: float = -math.inf
    upper: float = math.inf
    allowed: float = 0.0  # a miss that is well within the row's tolerance

    @property
    def is_linear(self) -> bool:
        return isinstance(self.body, list)

    def in_floats(self, x: np.ndarray) -> Any:
        return np.array(self.body) @ x if self.is_linear else in_floats(self.body, x)

    def miss(self, value: Any) -> Any:
        return max(self.lower - value, value - self.upper, 0)


@dataclass
class Problem:
    variables: list[Variable]
    objective: Formula  # always minimised; a model that maximises states its negative
    rows: list[Row] = field(default_factory=list)
    keywords: dict[str, Any] = field(default_factory=dict)
    planted: list[list[float]] = field(default_factory=list)  # points that sampling might miss
    # Points that count as feasible if floats find each row missed by no more than is `allowed`.
    tolerated: list[list[float]] = field(default_factory=list)
    known: str = ""  # how the results of a short earlier run are handed on: "pairs" or "journal"
    earlier_budget: int = 1
    as_model: bool = False
    maximise: bool = False
    family: str = ""
    features: set[str] = field(default_factory=set)

    @property
    def operators(self) -> set[str]:
        formulas = [self.objective, *(row.body for row in self.rows if not row.is_linear)]
        return {name for formula in formulas for name in operators_in(formula)}

    def setup(self) -> str:
        """Statements that define what `call` needs."""
        keywords = dict(self.keywords)
        if lists := {j: v.listed for j, v in enumerate(self.variables) if v.listed is not None}:
            keywords["discrete"] = lists
        if self.as_model:
            lines = [f"text = {self._nl_text()!r}", _READ_MODEL]
        else:
            keywords["integrality"] = [v.integer for v in self.variables]
            lines = [
                f"fun = lambda x: {source(self.objective)}",
                f"bounds = {[v.bounds for v in self.variables]}",
                "rows = [",
                *(f"    {_constraint_source(row)}," for row in self.rows),
                "]",
            ]
        return "\n".join([_IMPORTS, *lines, f"keywords = {keywords}", *self._earlier_run()])

    def _earlier_run(self) -> list[str]:
        budget = f"maxfun={self.earlier_budget}"
        if self.known == "pairs":
            return [
                f"earlier = {self.call(f'dict(keywords, {budget})')}",
                "keywords['known'] = [(earlier.x, earlier.fun)]",
            ]
        if self.known == "journal":
            return [
                "scratch = tempfile.TemporaryDirectory()",
                "journal = pathlib.Path(scratch.name, 'earlier.journal')",
                self.call(f"dict(keywords, {budget}, checkpoint=journal)"),
                "keywords['known'] = journal",
            ]
        return []

    def call(self, keywords: str = "keywords") -> str:
        if self.as_model:
            return f"expmip.solve(model, **{keywords})"
        return f"expmip.minimize(fun, bounds, constraints=rows, **{keywords})"

    def snippet(self) -> str:
        lines = [self.setup(), f"result = {self.call()}", "print(result)"]
        if self.as_model:
            lines.append(f"# {'max -' if self.maximise else 'min '}{source(self.objective)}")
            lines.append(f"# bounds: {[v.bounds for v in self.variables]}")
            lines += [f"# {_constraint_source(row)}" for row in self.rows]
        return "\n".join(lines)

    def _nl_text(self) -> str:
        """Every variable is declared nonlinear, so the integers must be the last ones."""
        n, rows = len(self.variables), sorted(self.rows, key=lambda row: row.is_linear)
        m, nonlinear = len(rows), sum(not row.is_linear for row in rows)
        lines = ["g3 1 1 0", f"{n} {m} 1 0 0", f"{nonlinear} 1", "0 0", f"{n} {n} {n}", "0 0 0 1"]
        lines += [f"0 0 {sum(v.integer for v in self.variables)} 0 0", f"{n * m} {n}"]
        lines += ["0 0", "0 0 0 0 0"]
        for i, row in enumerate(rows):
            lines += [f"C{i}", *nl_words(0.0 if row.is_linear else row.body).split()]
        objective = ("negative", self.objective) if self.maximise else self.objective
        lines += [f"O0 {int(self.maximise)}", *nl_words(objective).split()]
        if rows:
            lines += ["r", *(_nl_range(row.lower, row.upper) for row in rows)]
        lines += ["b", *(_nl_range(*v.bounds) for v in self.variables)]
        lines += [f"k{n - 1}", *(str(m * j) for j in range(1, n))]
        for i, row in enumerate(rows):
            lines.append(f"J{i} {n}")
            lines += [f"{j} {row.body[j] if row.is_linear else 0!r}" for j in range(n)]
        return "\n".join([*lines, f"G0 {n}", *(f"{j} 0" for j in range(n)), ""])


def _constraint_source(row: Row) -> str:
    if row.is_linear:
        return f"LinearConstraint({row.body}, {row.lower!r}, {row.upper!r})"
    return f"NonlinearConstraint(lambda x: {source(row.body)}, {row.lower!r}, {row.upper!r})"


def _nl_range(lower: float, upper: float) -> str:
    if lower == -math.inf:
        return "3" if upper == math.inf else f"1 {upper!r}"
    if upper == math.inf:
        return f"2 {lower!r}"
    return f"4 {lower!r}" if lower == upper else f"0 {lower!r} {upper!r}"
