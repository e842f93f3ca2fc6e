"""From a problem's tapes to the lifted problem, and to which of its parts the LP needs."""

import math
from fractions import Fraction

import numpy as np

from expcore._bounding._cutting._cuts import Term
from expcore._bounding._interval import slopes
from expcore._functions._tape import Op
from expmip._abb._relaxation._objective import Levels, substitute_stand_ins
from expmip._abb._relaxation._products import expansion_rows, product_rows
from expmip._abb._relaxation._statement import Continuous, Statement
from expmip._abb._relaxation._sums_of_squares import with_squares
from expmip._abb._relaxation._terms import (
    CONCAVE,
    CONVEX,
    curvatures,
    curves,
    steps_to,
    wants_hessian,
    with_groups,
)
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, Columns, Linear, Row, rounded
from expmip._formulas._edges import EdgeLifter
from expmip._formulas._lifting import Lifter, add_into
from expmip._formulas._tighten import matrix_forms, sides_beyond_rounding, widened_row

BELOW, ABOVE, BOTH = 1, 2, 3  # sides on which a column needs cuts


class Formulation:
    def __init__(self, statement: Statement) -> None:
        stated = Continuous(statement)
        self.n, self.jumps, self.switches = len(stated.lb), stated.jumps, stated.switches
        self.integral, self.discrete = stated.integral, stated.integral.copy()
        self.discrete[list(statement.lists)] = True
        columns = Columns(stated.lb, stated.ub, stated.integral)
        lifter = Lifter(columns)
        variables = (stated.lb, stated.ub), stated.integral, statement.lists
        edges = EdgeLifter(lifter, *variables, statement.is_traced)
        [objective] = edges.lift(stated.objective)
        self.floor = columns.range_of(objective)[0]  # a bound that needs no row
        sides = sides_beyond_rounding(statement.nonlinear, statement.lb, statement.ub)
        rows = list(map(Row, edges.lift(stated.rows), *sides))
        rows += paced(map(Row, matrix_forms(statement.linear[0]), *statement.linear[1:]))
        links = _lifted_links(edges, stated)
        self.has_edges = edges.has_mended  # whether rounding decides where a domain ends
        inputs = [*map(columns.linear, lifter.lift(self.jumps.inputs))] if self.jumps else []
        is_tied = self.discrete | np.isin(
            np.arange(self.n), [*inputs, *(j for link in links for j in link.form)]
        )
        objective, self.stand_ins = substitute_stand_ins(columns, objective, rows, is_tied)
        # The tree takes each stand-in's row as tight. Missing them all could gain this much more.
        self.stand_in_gain = math.fsum(
            abs(each.price) * statement.tolerances[each.row] for each in self.stand_ins
        )
        self.levels = Levels.of(columns, objective)

        objective = with_groups(columns, with_squares(columns, objective), [1])
        self.offset = rounded(objective.pop(CONSTANT, Fraction(0)), -math.inf)
        used = {stand_in.row for stand_in in self.stand_ins if stand_in.frees_row}
        relaxed = [Row(objective, -math.inf, math.inf)]
        tolerances: dict[int, float] = {}  # of those that have one
        equalities = []
        for i, row in enumerate(paced(rows)):
            if i in used:
                continue
            wide, tolerance = row, 0.0
            if i not in statement.exact_rows:
                wide, tolerance = widened_row(columns, row, float(statement.tolerances[i]))
            if row.lo == row.hi and _is_linear(row, self.n):
                equalities.append((wide, tolerance))
            for part in _rewritten(columns, wide):
                tolerances[len(relaxed)] = tolerance
                relaxed.append(part)
        relaxed += [row for link in paced(links) for row in _rewritten(columns, link)]
        relaxed += [Row(form, 0, math.inf) for form in lifter.implied]
        needed = np.flatnonzero(_sides(columns, relaxed)).tolist()
        for row, tolerance in product_rows(columns, paced(equalities), needed):
            tolerances[len(relaxed)] = tolerance
            relaxed.append(row)

        self.sides = np.array(_sides(columns, relaxed), dtype=np.uint8)
        # These rows only tighten the others, so no column needs cuts for their sake.
        relaxed += expansion_rows(columns, np.flatnonzero(self.sides).tolist())

        self.lifted = columns.freeze(relaxed, statement.lists)
        self.lifted.jumps = self.jumps.for_core(inputs) if self.jumps else None
        self.box = columns.box()
        self.cost = np.zeros(len(columns))
        self.cost[list(objective)] = [float(a) for a in objective.values()]
        definitions = enumerate(columns.forms, len(relaxed))
        self.lp_rows = [*range(len(relaxed)), *(i for i, j in definitions if self.sides[j])]
        self.lp_tolerances = [tolerances.get(i, 0.0) for i in self.lp_rows]
        self._find_terms(columns, relaxed)
        self._find_roles(columns)
        self.splittable[inputs] = True
        self.is_needed[len(statement.lb) :] = False

    def _find_terms(self, columns: Columns, rows: list[Row]) -> None:
        known = curvatures(columns)
        outermost = {j for row in rows for j in row.form if j >= self.n}
        outermost |= {k for j in outermost & columns.forms.keys() for k in columns.operands(j)}
        self.curves = [
            Term(self.lifted, steps, 0)
            for steps in paced(curves(columns, outermost))
            if self.sides[steps[-1]]
        ]
        self.terms = []
        for j in paced(sorted(outermost | known.keys())):
            steps = steps_to(columns, j) if self.sides[j] else []
            if steps and (j in known or wants_hessian(columns, steps)):
                self.terms.append(Term(self.lifted, steps, known.get(j, 0)))

    def _find_roles(self, columns: Columns) -> None:
        # Variables are split, and so are poles' arguments and long sums inside one function.
        self.splittable = (np.arange(len(columns)) < self.n).astype(np.uint8)
        # Whether a narrower range for the column would tighten an envelope.
        self.shapes_envelope = np.zeros(len(columns), dtype=bool)
        # Whether some other column is infinite at this one's zero.
        self.is_pole = np.zeros(len(columns), dtype=bool)
        for j in paced(range(self.n, len(columns))):
            op, u, v, exponent, _, _ = columns[j]
            if op == Op.ADD or not self.sides[j]:
                continue
            if exponent < 0 and columns[u].range[0] < 0 < columns[u].range[1]:
                self.is_pole[u] = self.splittable[u] = True
            if u == v and len(columns.operands(u)) > 2 and columns.is_affine(u):
                self.splittable[u] = True
            if u != v or self.sides[j] != _convex_side(op, exponent, columns[u].range[0]):
                self.shapes_envelope[[u, v]] = True
        self.shapes_envelope &= [not columns.is_binary(j) for j in paced(range(len(columns)))]
        self.is_needed = np.ones(self.n, dtype=bool)
        self.is_needed[[stand_in.variable for stand_in in self.stand_ins]] = False


def _lifted_links(lifter: EdgeLifter, stated: Continuous) -> list[Row]:
    if stated.jumps is None:
        return []
    forms = lifter.lift(stated.jumps.builder.tape([link.node for link in stated.links]))
    return [Row(form, link.lo, link.hi) for form, link in zip(forms, stated.links, strict=True)]


def _convex_side(op: int, exponent: float, least: float) -> int:
    """The side on which tangents alone describe the operation, or 0."""
    if op == Op.POWC and (least >= 0 or exponent % 1 or (exponent > 0 and exponent % 2 == 0)):
        return ABOVE if 0 < exponent < 1 else BELOW
    return ABOVE if op in CONCAVE else BELOW if op in CONVEX else 0


def _is_linear(row: Row, n: int) -> bool:
    return all(0 <= j < n for j in row.form)


def _rewritten(columns: Columns, row: Row) -> list[Row]:
    """Rows that hold wherever this one does, and that relax more tightly."""
    form, lo, hi = row
    if max(form, default=0) < columns.n:
        return [row]
    rows, signs = [], []
    for sign, limit in ((1, hi), (-1, -lo)):
        if limit < math.inf:
            signed = add_into({}, form, sign)
            squares = with_squares(columns, signed)
            if squares is signed:
                signs.append(sign)
            else:
                rows.append(Row(with_groups(columns, squares, [1]), -math.inf, limit))
    if signs:
        lo, hi = lo if -1 in signs else -math.inf, hi if 1 in signs else math.inf
        rows.append(Row(with_groups(columns, form, signs), lo, hi))
    return rows


def _sides(columns: Columns, rows: list[Row]) -> list[int]:
    """For each column, the sides on which an error could flatter the objective or a row."""
    sides = [0] * len(columns)

    def pass_on(side: int, u: int, lo: float, hi: float) -> None:
        """To an operand, given the range of the slope in it."""
        sides[u] |= (side if hi > 0 else 0) | ((0, ABOVE, BELOW, BOTH)[side] if lo < 0 else 0)

    def pass_through(side: int, form: Linear) -> None:
        for u, a in form.items():
            if u != CONSTANT:
                pass_on(side, u, a.numerator, a.numerator)

    pass_through(BELOW, rows[0].form)
    for form, lo, hi in paced(rows[1:]):
        pass_through(BELOW * bool(hi < math.inf) + ABOVE * bool(lo > -math.inf), form)
    for j in paced(range(len(columns) - 1, columns.n - 1, -1)):
        op, u, v, exponent, _, _ = columns[j]
        if op == Op.ADD:
            pass_through(sides[j], columns.forms[j])
        elif op == Op.MUL:
            pass_on(sides[j], u, *columns[v].range)
            pass_on(sides[j], v, *columns[u].range)
        elif op in (Op.POW, Op.ATAN2):
            pass_through(sides[j] and BOTH, dict.fromkeys((u, v), Fraction(1)))
        else:
            pass_on(sides[j], u, *slopes(op, exponent, columns[u].range))
    return sides
