"""Reads constraints in every form that `scipy.optimize` takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from expcore._domain._polytope import first_empty_range, is_tidy
from expcore._functions._function import Function, real_values
from expmip._base._limits import MOST_ROWS
from expmip._base._types import Box, Flags, Floats, UserConstraints, UserFunction
from expmip._problem._bounds import real_array
from expmip._problem._faults import Faults
from expmip._problem._functions import as_function, is_pointer, writes_vector
from expmip._problem._rows._linear import Entries, LinearRows


@dataclass(frozen=True)
class NonlinearBlock:
    """One constraint as the user gave it: lower ≤ fun(x, *args) ≤ upper, of unknown length."""

    label: str
    fun: UserFunction
    args: tuple
    jac: UserFunction | None
    lower: Floats
    upper: Floats
    kept: Flags = field(default_factory=lambda: np.zeros(1, bool))  # keep_feasible
    is_dict: bool = field(default=False, kw_only=True)  # so the user wrote no bounds
    rows: int | None = None  # its length, if its bounds or its function do not have to tell it

    @property
    def length(self) -> int | None:
        """None if only a call can tell it."""
        if self.rows is not None:
            return self.rows
        if isinstance(self.fun, Function):
            return self.fun.outputs
        if is_pointer(self.fun) and self.lower.ndim == 0 and writes_vector(self.fun):
            raise ValueError(f"{self.label} writes a vector: give it an array of bounds")
        return self.lower.size if is_pointer(self.fun) or self.lower.size != 1 else None

    def function(self, n: int, rows: int, faults: Faults | None) -> Function:
        if self.lower.size not in (1, rows):
            raise ValueError(f"{self.label} has {rows} rows, but {self.lower.size} bounds")
        return as_function(self.fun, self.args, n, self.label, rows, faults)

    def jacobian(self, faults: Faults, x: Floats) -> Floats | None:
        """None if `jac` raised what is to be caught."""
        assert self.jac is not None
        try:
            result = self.jac(x.copy(), *self.args)
        except BaseException as error:
            if faults(x, error):
                return None
            raise
        entries = real_values(
            result.toarray() if sparse.issparse(result) else result, f"the jac of {self.label}"
        )
        # A vector can be read in one way only. A transposed matrix would be scrambled.
        shape = [length for length in np.shape(result) if length != 1]
        if entries.size % x.size or (len(shape) > 1 and shape[-1] != x.size):
            raise ValueError(f"the jac of {self.label} must have {x.size} columns")
        return entries.reshape(-1, x.size)


def check_row_count(rows: int) -> None:
    if rows > MOST_ROWS:
        raise ValueError(f"the constraints have more than {MOST_ROWS} rows, which is the limit")


def row_names(label: str, rows: int) -> list[str]:
    return [label] if rows == 1 else [f"row {row} of {label}" for row in range(rows)]


def read_constraints(
    constraints: UserConstraints, n: int, linear_names: Sequence[str] = ()
) -> tuple[LinearRows, list[NonlinearBlock]]:
    if constraints is None:
        constraints = ()
    if isinstance(constraints, dict | str) or not np.iterable(constraints):
        constraints = (constraints,)
    linear: list[tuple[Entries, Floats, Floats, Flags]] = []
    names: list[str] = []
    blocks = []
    for index, constraint in enumerate(constraints):
        label = f"constraints[{index}]"
        if isinstance(constraint, LinearConstraint | Bounds):
            linear.append(_read_linear(constraint, n, label))
            check_row_count(len(names) + linear[-1][1].size)
            names += row_names(label, linear[-1][1].size)
        else:
            blocks.append(_read_nonlinear(constraint, label))
    rows = linear[0] if len(linear) == 1 else _stacked(linear, n)
    if (count := rows[0].values.size) >= 2**31:  # HiGHS takes 32-bit indices
        raise ValueError(f"the linear constraints have {count} coefficients: too many")
    return LinearRows(*rows, tuple(linear_names or names)), blocks


def _stacked(
    parts: list[tuple[Entries, Floats, Floats, Flags]], n: int
) -> tuple[Entries, Floats, Floats, Flags]:
    none = np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, bool)
    arrays = [(np.diff(e.starts), e.columns, e.values, *rest) for e, *rest in parts]
    lengths, columns, values, lower, upper, kept = map(
        np.concatenate, zip((np.zeros(1, np.intp), *none), *arrays, strict=True)
    )
    return Entries(lengths.cumsum(), columns, values, n), lower, upper, kept


def _read_sides(lower: ArrayLike, upper: ArrayLike, label: str) -> Box:
    try:
        low, high = real_array(lower), real_array(upper)
        if low.shape != high.shape:
            low, high = np.broadcast_arrays(low, high)
    except (TypeError, ValueError):
        raise ValueError(f"the lb and ub of {label} must be numbers of matching shape") from None
    sides = low.flatten(), high.flatten()
    if (row := first_empty_range(*sides)) >= 0:
        raise ValueError(
            f"no value fits {row_names(label, low.size)[row]}, whose bounds are "
            f"({low.flat[row]}, {high.flat[row]})"
        )
    return (low, high) if low.ndim == 0 else sides


def read_matrix(
    entries: np.ndarray | sparse.sparray | sparse.spmatrix, n: int, label: str
) -> Entries:
    """A copy in floats, with sorted columns, none twice, and no stored zeros."""
    if entries.shape[-1] != n:
        raise ValueError(f"{label} has {entries.shape[-1]} columns, but there are {n} variables")
    check_row_count(math.prod(entries.shape[:-1]))
    if np.iscomplexobj(entries):
        raise ValueError(f"{label} has complex coefficients")
    if (plain := _plain_entries(entries)) and is_tidy(*plain):
        return plain
    entries = entries.copy()
    if hasattr(entries, "check_format"):
        try:  # SciPy's compiled loops trust the indices, which its constructors do not check
            entries.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"the sparse matrix of {label} is malformed: {error}") from None
    matrix = sparse.csr_array(entries.reshape(-1, n), dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{label} has a coefficient that is NaN or infinite")
    return Entries.of(matrix)


def _plain_entries(matrix: np.ndarray | sparse.sparray | sparse.spmatrix) -> Entries | None:
    """The entries, unchecked, of a matrix in one of the two usual forms."""
    if matrix.ndim != 2 or matrix.dtype != float:
        return None
    if type(matrix) is np.ndarray:
        rows, columns = matrix.nonzero()
        starts = rows.searchsorted(np.arange(len(matrix) + 1))
        return Entries(starts, columns.copy(), matrix[rows, columns], matrix.shape[1])
    if not isinstance(matrix, sparse.csr_array | sparse.csr_matrix):
        return None
    entries = Entries.of(matrix)
    is_flat = entries.columns.ndim == entries.values.ndim == 1
    return entries if is_flat and entries.starts.shape == (matrix.shape[0] + 1,) else None


def _read_linear(
    constraint: LinearConstraint | Bounds, n: int, label: str
) -> tuple[Entries, Floats, Floats, Flags]:
    entries = sparse.identity(n) if isinstance(constraint, Bounds) else constraint.A
    matrix = read_matrix(entries, n, label)
    rows = matrix.starts.size - 1
    lower, upper = _read_sides(constraint.lb, constraint.ub, label)
    if lower.size not in (1, rows):
        raise ValueError(f"{label} has {rows} rows, but {lower.size} bounds")
    kept = np.asarray(constraint.keep_feasible, bool)
    kept = kept.copy() if kept.shape == (rows,) else np.resize(kept, rows)
    return matrix, np.full(rows, lower), np.full(rows, upper), kept


def _read_kept(keep_feasible: ArrayLike, sides: Box, label: str) -> tuple[Box, Flags]:
    kept = np.array(keep_feasible, bool).ravel()
    if not kept.any():
        return sides, np.zeros(1, bool)
    if kept.size > 1 and sides[0].size == 1:
        sides = np.full(kept.size, sides[0]), np.full(kept.size, sides[1])
    if kept.size not in (1, sides[0].size):
        raise ValueError(f"{label} has {sides[0].size} bounds, but {kept.size} in keep_feasible")
    if (kept & (sides[0] == sides[1])).any():
        raise ValueError(
            f"{label} is a nonlinear equality, and cannot have keep_feasible: hardly any point "
            "meets one exactly"
        )
    return sides, kept


def _read_nonlinear(constraint: object, label: str) -> NonlinearBlock:
    kept = np.zeros(1, bool)
    if isinstance(constraint, NonlinearConstraint):
        fun, args, jac = constraint.fun, (), constraint.jac
        sides = _read_sides(constraint.lb, constraint.ub, label)
        sides, kept = _read_kept(constraint.keep_feasible, sides, label)
    elif isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(f"{label} needs a 'fun', and a 'type' that is 'eq' or 'ineq'")
        fun, args, jac = constraint["fun"], tuple(constraint.get("args", ())), constraint.get("jac")
        sides = _read_sides(0, 0 if kind == "eq" else np.inf, label)
    else:
        raise TypeError(
            f"{label} must be a LinearConstraint, a NonlinearConstraint or a dict, "
            f"not {type(constraint).__name__}"
        )
    jac = jac if callable(jac) else None
    return NonlinearBlock(label, fun, args, jac, *sides, kept, is_dict=isinstance(constraint, dict))
