"""Rows that tie products together, which their envelopes alone do not."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import product

from expcore._functions._tape import Op
from expmip._base._feasibility import EPSILON
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, ONE, Columns, Linear, Row
from expmip._formulas._lifting import add_into

LARGEST_FACTOR = 1e6  # it multiplies the equality's widening too, and soon leaves a useless row
MOST_PAIRS = 50  # of variables, in a product that is multiplied out
SPAN = 1e30  # of its coefficients, whose products must stay floats


def product_rows(
    columns: Columns, equalities: Iterable[tuple[Row, float]], needed: list[int]
) -> list[tuple[Row, float]]:
    """From x + y = 1 follows x z + y z = z.

    These are such rows for the widened equalities, where they need at most one new product.
    Each row comes with its tolerance.
    """
    partners: dict[int, set[int]] = {}
    for j in paced(needed):
        op, u, v, exponent, _, _ = columns[j]
        if (op == Op.MUL or exponent == 2) and max(u, v) < columns.n:
            partners.setdefault(u, set()).add(v)
            partners.setdefault(v, set()).add(u)
    rows = []
    for (form, lo, hi), tolerance in equalities:
        level = lo / 2 + hi / 2
        reach = max(hi - level, level - lo) * (1 + 4 * EPSILON)
        for z in paced(sorted({z for x in form for z in partners.get(x, ())})):
            missing = len(form.keys() - partners[z])
            size = max(map(abs, columns[z].range))
            if missing > 1 or len(form) - missing < 2 or size > LARGEST_FACTOR:
                continue
            total = add_into({}, {z: -Fraction(level)})
            for x, a in form.items():
                add_into(total, {columns.binary(Op.MUL, min(x, z), max(x, z)): a})
            rows.append((Row(total, -reach * size, reach * size), tolerance * size))
    return rows


def expansion_rows(columns: Columns, needed: list[int]) -> list[Row]:
    """(x − 2) y is x y − 2 y. These are such rows, where they need no new product."""
    known: dict[tuple[int, int], Linear] = {}  # what the product of two variables equals
    rows = []
    for linear, pairs in paced(sorted(_expansions(columns, needed), key=lambda each: len(each[1]))):
        if pairs.keys() <= known.keys():
            for pair, a in pairs.items():
                add_into(linear, known[pair], a)
            if _are_within(linear, LARGEST_FACTOR):
                rows.append(Row(linear, 0, 0))
        elif len(pairs) == 1:
            [(pair, a)] = pairs.items()
            known[pair] = add_into({}, linear, -1 / a)
    return rows


def _are_within(form: Linear, span: float) -> bool:
    return all(1 / span < abs(a) < span for a in form.values())


def _expansions(
    columns: Columns, needed: list[int]
) -> Iterable[tuple[Linear, dict[tuple[int, int], Fraction]]]:
    """For each product of two linear forms, a form and products of variables that add up to 0."""
    for j in paced(needed):
        op, u, v, exponent, _, _ = columns[j]
        if not ((op == Op.MUL or exponent == 2) and columns.is_affine(u) and columns.is_affine(v)):
            continue
        first, second = columns.form_of(u), columns.form_of(v)
        is_small = len(first) * len(second) <= MOST_PAIRS
        if not (is_small and _are_within(first, SPAN) and _are_within(second, SPAN)):
            continue
        linear: Linear = {j: -ONE}
        pairs: dict[tuple[int, int], Fraction] = {}
        for (x, a), (y, b) in product(first.items(), second.items()):
            x, y = sorted((x, y))
            if x == CONSTANT or (x == y and columns.is_binary(x)):
                add_into(linear, {y: a * b})
            else:
                add_into(pairs, {(x, y): a * b})
        yield linear, pairs
