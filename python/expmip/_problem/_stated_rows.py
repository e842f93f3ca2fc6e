"""``discrete=``: restates a problem in the indices of its listed values."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from expcore._listed import ListedValues
from expcore._polytope import Polytope
from expcore._tape import Op
from expmip._base._types import Flags, Floats
from expmip._formulas._tape_builder import TapeBuilder
from expmip._problem._bounds import variable_name
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._linear import LinearRows

Jacobian = Callable[[Floats], Floats]

# Times the rounding of a listed value: for that itself, and for the sums in both forms of a row.
_BLUR = 12


def read_lists(
    discrete: Any, lower: Floats, upper: Floats, integer: Flags, names: Sequence[str] = ()
) -> dict[int, Floats]:
    """Each listed variable's numbers that lie within its bounds, sorted and distinct."""
    if discrete is None:
        return {}
    if not isinstance(discrete, Mapping):
        raise TypeError(
            f"discrete must be a dict of {{index: values}}, not {type(discrete).__name__}"
        )
    lists = {}
    for key, listed in discrete.items():
        index = names.index(key) if isinstance(key, str) and key in names else key
        if not isinstance(index, numbers.Integral) or not 0 <= int(index) < lower.size:
            known = f"0 to {lower.size - 1}" + (f", named {names!r:.80}" if names else "")
            raise ValueError(f"discrete has the key {key!r}, but the variables are {known}")
        index = int(index)
        name = variable_name(index, names)
        if index in lists:
            raise ValueError(f"discrete lists {name} twice")
        values = _read_numbers(listed, name)
        if integer[index] and (values % 1).any():
            odd = values[(values % 1).argmax()]
            raise ValueError(f"{name} is marked as an integer, but discrete lists {odd} for it")
        lists[index] = values[(lower[index] <= values) & (values <= upper[index])]
        if not lists[index].size:
            raise ValueError(
                f"discrete lists no value of {name} within its bounds "
                f"({lower[index]}, {upper[index]})"
            )
    return dict(sorted(lists.items()))


def _read_numbers(listed: Any, name: str) -> Floats:
    try:
        given = np.array(list(listed))
        values = given.astype(float) if given.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"discrete must list finite numbers for {name}, not {listed!r:.80}")
    if given.dtype.kind in "iuO" and any(
        isinstance(exact, int) and exact != held
        for exact, held in zip(given.tolist(), values.tolist(), strict=True)
    ):
        raise ValueError(f"discrete lists an integer for {name} that no double holds exactly")
    return np.unique(values + 0.0)


class Discrete:
    """Translates between the user's values and the indices that the searches see.

    A linear row stays linear in the index of an evenly spaced list. An uneven list bends it:
    `index_rows` then has it widened to hold the bends, and `bent_blocks` has it exactly, as a
    nonlinear row. With no lists, every translation is the identity.
    """

    def __init__(
        self,
        lists: dict[int, Floats],
        box: tuple[Floats, Floats],
        given_box: tuple[Floats, Floats],
        integer: Flags,
        rows: LinearRows,
        tolerance: float,
    ) -> None:
        self.lists, self.stated_integer = lists, integer
        self.stated_box = box[0].copy(), box[1].copy()
        self.index_box, self.integer = box, integer.copy()
        for j, values in lists.items():
            self.stated_box[0][j], self.stated_box[1][j] = values[0], values[-1]
            box[0][j], box[1][j], self.integer[j] = 0, values.size - 1, True
        if len(rows):
            rows = rows.judged(self._extents(given_box), self.integer, tolerance)
        self.stated_rows = self.index_rows = rows
        self.bent_rows = np.zeros(0, np.intp)
        self.core: ListedValues | None = None
        self.polytope: Polytope | None = None  # the stated rows, unless they are the index rows
        if not lists:
            return
        if len(rows):
            self._restate_rows()
            self.polytope = rows.polytope(*self.stated_box, integer)
        self.core = ListedValues(lists, self.integer, self.polytope, self.bent_rows.size)

    def _extents(self, given_box: tuple[Floats, Floats]) -> Floats:
        """How far each variable can move. A model's own rows may have narrowed the stated box."""
        lower, upper = self.stated_box
        with np.errstate(over="ignore"):
            extents = np.minimum(given_box[1] - given_box[0], 2 * np.maximum(-lower, upper))
            for j, values in self.lists.items():
                extents[j] = values[-1] - values[0]
        # A fixed variable has no range to go by, but its size is a unit.
        return extents if extents.any() else np.abs(lower)

    def _restate_rows(self) -> None:
        """Put in value = first + step · index + bend, where the bend lies in [below, above]."""
        rows, n = self.stated_rows, self.integer.size
        step, (first, below, above, blur) = np.ones(n), np.zeros((4, n))
        for j, values in self.lists.items():
            first[j], last = values[0], max(values.size - 1, 1)
            step[j] = values[-1] / last - values[0] / last if values.size > 1 else 0
            bends = values - (first[j] + step[j] * np.arange(values.size))
            roundoff = 4 * np.spacing(np.abs(values).max())
            blur[j] = _BLUR * roundoff
            if np.abs(bends).max() > roundoff:
                below[j], above[j] = bends.min() - roundoff, bends.max() + roundoff
        shift, spread = rows.matrix @ (first + (above + below) / 2), (above - below) / 2
        spread = abs(rows.matrix) @ spread
        matrix = sparse.csr_array(rows.matrix.multiply(step))
        matrix.eliminate_zeros()
        self.bent_rows = np.flatnonzero(spread)
        self.index_rows = replace(
            rows,
            matrix=matrix,
            lower=rows.lower - shift - spread,
            upper=rows.upper - shift + spread,
            blur=abs(rows.matrix) @ blur,
        )

    def bent_blocks(self) -> list[NonlinearBlock]:
        if not self.bent_rows.size:
            return []
        rows, bent = self.stated_rows, self.bent_rows
        builder, matrix = TapeBuilder(self.integer.size), rows.matrix[bent]
        terms = [
            builder.apply(Op.MUL, builder.constant(a), j)
            for a, j in zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
        ]
        sums = [builder.sum(terms[a:b]) for a, b in pairwise(matrix.indptr.tolist())]
        tape = builder.tape(sums)
        return [
            NonlinearBlock("the linear rows", tape, (), None, rows.lower[bent], rows.upper[bent])
        ]

    def values(self, x: Floats) -> Floats:
        return x if self.core is None else self.core.values(x)

    def indices(self, values: Floats) -> Floats:
        x = values.copy()
        for j, listed in self.lists.items():
            x[j] = np.interp(x[j] / 2, listed / 2, np.arange(listed.size))
        return x

    def chained(self, jacobian: Jacobian | None) -> Jacobian | None:
        """A Jacobian in values as one in indices. At a listed value it looks to the next."""
        if jacobian is None or not self.lists:
            return jacobian

        def in_indices(x: Floats) -> Floats:
            slopes = np.ones(x.size)
            for j, values in self.lists.items():
                above = min(int(x[j]) + 1, values.size - 1)
                slopes[j] = values[above] - values[max(above - 1, 0)]
            return jacobian(self.values(x)) * slopes

        return in_indices

    def admits(self, values: Floats, box: tuple[Floats, Floats]) -> bool:
        """Whether these are values that the variables may take."""
        return bool(
            ((box[0] <= values) & (values <= box[1])).all()
            and (values == np.rint(values))[self.stated_integer].all()
            and all(values[j] in listed for j, listed in self.lists.items())
        )

    def meets_rows(self, x: Floats) -> bool:
        """Whether x, which meets `index_rows`, also meets the rows as stated."""
        return self.polytope is None or self.polytope.contains(self.values(x))

    def repaired(self, x: Floats, box: tuple[Floats, Floats]) -> Floats | None:
        """x with its continuous variables moved onto the bent rows, if that can be done."""
        return x if self.core is None or self.meets_rows(x) else self.core.repaired(x, *box)

    def onto_rows(
        self, x: Floats, box: tuple[Floats, Floats], seconds: float
    ) -> tuple[Floats, bool]:
        """A lattice point on the stated rows, or else x; and whether HiGHS finds none."""
        point = self.repaired(x, box)
        if point is not None:
            return point, False
        # A binary for each listed value makes the rows linear again.
        rows, n, count = self.stated_rows, x.size, len(self.lists)
        picks = sparse.block_diag([np.ones((1, v.size)) for v in self.lists.values()])
        # HiGHS's tolerances are absolute, so it sees each list in units of its largest value.
        unit = np.ones(n)
        for j, values in self.lists.items():
            if not self.stated_integer[j]:
                unit[j] = np.ldexp(0.5, np.frexp(np.abs(values).max())[1])
        picked = sparse.block_diag([v[None] / unit[j] for j, v in self.lists.items()])
        own = sparse.identity(n, format="csr")[list(self.lists)]
        sides = np.repeat([0.0, 1.0], count)
        extended = replace(
            rows,
            matrix=sparse.csr_array(
                sparse.bmat([[rows.matrix.multiply(unit), None], [own, -picked], [None, picks]])
            ),
            lower=np.r_[rows.lower, sides],
            upper=np.r_[rows.upper, sides],
        )
        none = np.zeros(picks.shape[1])
        answer = extended.nearest(
            np.r_[self.values(x) / unit, none],
            (np.r_[self.values(box[0]) / unit, none], np.r_[self.values(box[1]) / unit, none + 1]),
            np.r_[self.stated_integer, none == 0],
            seconds,
        )
        if answer.x is None:
            return x, answer.looks_infeasible
        point = self.indices(answer.x[:n] * unit)
        point = self.repaired(np.where(self.integer, np.rint(point), point) + 0.0, box)
        return x if point is None else point, False
