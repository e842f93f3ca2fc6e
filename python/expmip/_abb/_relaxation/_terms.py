"""Finds the terms that are worth an underestimator as a whole, and what is known of them."""

from collections.abc import Iterable

from scipy.cluster.hierarchy import DisjointSet

from expcore._bounding._interval import Extra
from expcore._functions._tape import Op
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, ONE, Column, Columns, Linear
from expmip._formulas._lifting import add_into

# An interval Hessian costs operations × variables², and its α grows with the variables.
MOST_VARIABLES = 12
MOST_STEPS = 1000
MOST_FACTORS = 100  # of a product of powers; each longer product copies them all
# Exponents were rounded, so a sum near 1 counts only with a margin, unless all of them are
# multiples of 1 / EXACT_DENOMINATOR, which add up exactly.
EXPONENT_MARGIN, EXACT_DENOMINATOR = 1e-12, 1024
CONVEX = (Op.EXP, Op.EXPM1, Op.SOFTPLUS, Op.ABS, Op.COSH, Extra.XLOGX)
CONCAVE = (Op.LOG, Op.LOG1P)


def steps_to(columns: Columns, j: int) -> list[int]:
    """Column j and all that it is computed from, in order. Empty if they are too many."""
    found, pending = {j}, [j]
    while pending:
        fresh = set(columns.operands(pending.pop())) - found
        found |= fresh
        pending += fresh
        if len(found) > MOST_STEPS:
            return []
    return sorted(found)


def wants_hessian(columns: Columns, steps: Iterable[int]) -> bool:
    """Whether these steps make a small function that is more than one operation."""
    variables = [columns[j] for j in steps if j < columns.n]
    return (
        0 < len(variables) <= MOST_VARIABLES
        and sum(columns[j].op not in (Op.VARIABLE, Op.ADD) for j in steps) > 1
        and not all(x.integral and x.range[1] - x.range[0] <= 1 for x in variables)
    ) or (len(variables) == 1 and any(columns[j].op == Op.MUL for j in steps))


def curves(columns: Columns, outermost: set[int]) -> list[list[int]]:
    """The steps of each largest part in one variable whose envelope no single operation gives."""
    variable: list[int | None] = list(range(columns.n))  # the only one that a column depends on
    largest = set(outermost)
    for j in paced(range(columns.n, len(columns))):
        sources = {variable[u] for u in columns.operands(j)}
        variable.append(sources.pop() if len(sources) == 1 else None)
        if variable[j] is None:
            largest.update(columns.operands(j))
    found = []
    for j in paced(sorted(largest)):
        if (x := variable[j]) is not None and not columns.is_binary(x):
            steps = steps_to(columns, j)
            nonlinear = [columns[k] for k in steps[1:] if columns[k].op != Op.ADD]
            if len(nonlinear) > 1 or any(_changes_curvature(columns, each) for each in nonlinear):
                found.append(steps)
    return found


def _changes_curvature(columns: Columns, column: Column) -> bool:
    lo, hi = columns[column.left].range
    if column.op == Op.POWC:
        return column.exponent % 2 == 1 and lo < 0 < hi
    return column.op not in CONVEX + CONCAVE


def with_groups(columns: Columns, form: Linear, signs: list[int]) -> Linear:
    """The same form, with each group of nonlinear terms that share variables as one column.

    A sum is often convex where its terms are not. `signs` holds 1 if the form is bounded
    from above, and −1 if from below.
    """
    sets = DisjointSet(range(columns.n))
    anchors: dict[int, int] = {}  # one variable of each term
    for j in paced(form):
        if j >= columns.n:
            for variable in (k for k in steps_to(columns, j) if k < columns.n):
                sets.merge(variable, anchors.setdefault(j, variable))
    groups: dict[int, Linear] = {}
    for j, variable in anchors.items():
        groups.setdefault(sets[variable], {})[j] = form[j]
    form = dict(form)
    for group in paced(groups.values()):
        is_convex = all(
            _is_convex_part(columns, j) and a * sign > 0 for j, a in group.items() for sign in signs
        )
        steps = {k for j in paced(group) for k in steps_to(columns, j)}
        if len(group) > 1 and not is_convex and wants_hessian(columns, steps):
            add_into(add_into(form, group, -1), {columns.linear(group): ONE})
    return form


def _is_convex_part(columns: Columns, j: int) -> bool:
    """Whether column j is the square, the exponential or the softplus of a linear form."""
    column = columns[j]
    is_convex = column.op in (Op.EXP, Op.EXPM1, Op.SOFTPLUS) or column.exponent == 2
    return is_convex and columns.is_affine(column.left)


def curvatures(columns: Columns) -> dict[int, int]:
    """1 or −1 for columns that are convex or concave, though their operations do not show it.

    These are norms, logarithms of sums of exponentials, some products of powers, and perspectives.
    """
    known = {}
    powers: dict[int, dict[int, float]] = {}  # of products of forms that are never negative
    for j in paced(range(len(columns))):
        op, u, v, exponent, (lo, _), _ = columns[j]
        form = columns.forms.get(u, {}) if op not in (Op.VARIABLE, Op.ADD) else {}
        if columns.is_affine(j):
            if lo >= 0:
                powers[j] = {j: 1.0}
        elif op == Op.POWC and u in powers:
            powers[j] = {base: e * exponent for base, e in powers[u].items()}
        elif op == Op.MUL and u in powers and v in powers:
            powers[j] = {
                b: powers[u].get(b, 0) + powers[v].get(b, 0) for b in powers[u] | powers[v]
            }
        elif op == Op.EXP and form and all(_is_log(columns, k, powers) for k in form):
            powers[j] = {columns[k].left: float(e) for k, e in form.items()}
        elif form and (op in CONCAVE or exponent == 0.5):
            inner = Op.EXP if op in CONCAVE else Op.POWC
            if all(
                a > 0
                and (k == CONSTANT or (_is_convex_part(columns, k) and columns[k].op == inner))
                for k, a in form.items()
            ):
                known[j] = 1
        if len(powers.get(j, ())) > MOST_FACTORS:
            del powers[j]
        if len(powers.get(j, ())) > 1:
            sign = _product_curvature([*powers[j].values()])
        else:
            sign = op == Op.MUL and (_perspective(columns, u, v) or _perspective(columns, v, u))
        if sign:
            known[j] = sign
    return known


def _perspective(columns: Columns, t: int, j: int) -> int:
    """t h(u / t) has the curvature of h, for t > 0. Hull reformulations are made of these."""
    if columns.divisor_within(j) != t:
        return 0
    op, exponent = columns[j].op, columns[j].exponent
    if op == Op.POWC and exponent > 0 and exponent % 2 != 1:
        return 1 if exponent > 1 else -1
    return 1 if op in CONVEX else -1 if op in CONCAVE else 0


def _is_log(columns: Columns, j: int, powers: dict[int, dict[int, float]]) -> bool:
    if j == CONSTANT or columns[j].op != Op.LOG:
        return False
    return columns[j].left in powers and columns.is_affine(columns[j].left)


def _product_curvature(exponents: list[float]) -> int:
    """That of a product of powers of positive numbers, from the signs of its Hessian's minors."""
    total, rising = sum(exponents), sum(e > 0 for e in exponents)
    margin = 0 if all(e * EXACT_DENOMINATOR % 1 == 0 for e in exponents) else EXPONENT_MARGIN
    if rising == 0 or (rising == 1 and total >= 1 + margin):
        return 1
    return -1 if rising == len(exponents) and total <= 1 - margin else 0
