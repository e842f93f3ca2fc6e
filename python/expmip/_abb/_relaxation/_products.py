"""Rows that tie products together: a linear equality, multiplied by a variable.

From x + y = 1 follows x z + y z = z, which the envelopes of x z and y z do not imply.
"""

from collections.abc import Iterable
from fractions import Fraction

from expcore._functions._tape import Op
from expmip._formulas._columns import Columns, Row
from expmip._formulas._lifting import add_into

LARGEST_FACTOR = 1e6  # it multiplies the equality's widening too, and soon leaves a useless row


def product_rows(columns: Columns, equalities: Iterable[Row], needed: list[int]) -> list[Row]:
    """Such rows for these widened equalities, where they need at most one new product."""
    partners: dict[int, set[int]] = {}
    for j in needed:
        op, u, v, exponent, _, _ = columns[j]
        if (op == Op.MUL or exponent == 2) and max(u, v) < columns.n:
            partners.setdefault(u, set()).add(v)
            partners.setdefault(v, set()).add(u)
    rows = []
    for form, lo, hi in equalities:
        level = lo / 2 + hi / 2
        for z in sorted({z for x in form for z in partners.get(x, ())}):
            missing = len(form.keys() - partners[z])
            size = max(map(abs, columns[z].range))
            if missing > 1 or len(form) - missing < 2 or size > LARGEST_FACTOR:
                continue
            product = add_into({}, {z: -Fraction(level)})
            for x, a in form.items():
                add_into(product, {columns.binary(Op.MUL, min(x, z), max(x, z)): a})
            rows.append(Row(product, (lo - hi) * size, (hi - lo) * size))
    return rows
