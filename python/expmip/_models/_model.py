"""A model, and how one is put together from an .nl file and its name files."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

from expcore._functions._tape import Tape
from expmip._base._types import Flags, Floats
from expmip._models._header import Header, read_header
from expmip._models._ordered_sets import OrderedSet
from expmip._models._segments import Segments, Terms
from expmip._models._stream import without_byte_order_mark

MAX_FILE_BYTES = 100_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An optimisation model, as `read_nl` returns it and `solve` takes it.

    Attributes
    ----------
    objective : callable
        ``objective(x)`` is a one-element array, in the model's own sense: zero if the
        model has no objective, NaN where it is undefined. ``objective.jacobian(x)`` is
        its exact gradient, of shape (1, n).
    maximize : bool
        Whether the objective is to be maximised.
    bounds : scipy.optimize.Bounds
        The file's bounds, which may be infinite.
    integrality : ndarray of bool
        Which variables are integer.
    linear : scipy.optimize.LinearConstraint
        The linear constraints, with a sparse matrix. There may be none.
    nonlinear : scipy.optimize.NonlinearConstraint
        The others, with exact derivatives. There may be none. The last of them are the
        special ordered sets, one each.
    x0 : ndarray or None
        The file's start, with zero for the variables that it leaves out.
    variable_names, linear_names, nonlinear_names : list of str
        From the ``.col`` and ``.row`` files, else ``x[0]``, ``x[1]``, ... and ``c0``,
        ``c1``, ... in the order of the file.
    """

    objective: Tape
    maximize: bool
    bounds: Bounds
    integrality: Flags
    linear: LinearConstraint
    nonlinear: NonlinearConstraint
    x0: Floats | None
    variable_names: list[str]
    linear_names: list[str]
    nonlinear_names: list[str]
    _header: Header
    _ordered_sets: tuple[OrderedSet, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.integrality)} variables ({self.integrality.sum()} integer), "
            f"{len(self.linear_names)} linear and {len(self.nonlinear_names)} nonlinear rows>"
        )


def read_nl(path: str | os.PathLike[str]) -> Model:
    """Read a model from an AMPL ``.nl`` file, text or binary.

    Parameters
    ----------
    path : str or path-like
        The file. Names are read from ``.col`` and ``.row`` files beside it, if any.

    Returns
    -------
    Model
        Of several objectives it holds the first, and a warning says so.

    Raises
    ------
    ValueError
        If the file is corrupt, truncated, too large or uses an unsupported feature.
        The message gives the line, or the offset in a binary file.
    OSError
        If the file cannot be read.
    """
    path = Path(path)
    return parse_nl(_contents(path), path)


def parse_nl(data: bytes, path: Path) -> Model:
    header, stream = read_header(data, str(path))
    parts = Segments(header, stream)
    n, builder = header.variables, parts.builder
    if header.objectives > 1:
        message = f"{path} has {header.objectives} objectives; only the first is used"
        warnings.warn(message, stacklevel=3)
    objective = parts.whole(
        parts.objective_nodes.get(0, builder.constant(0)),
        parts.objective_terms.get(0, {}).items(),
    )

    lower, upper = np.array(parts.bounds).T.copy()
    lower[header.binaries] = np.maximum(lower[header.binaries], 0)
    upper[header.binaries] = np.minimum(upper[header.binaries], 1)
    start = np.zeros(n)
    start[list(parts.start)] = list(parts.start.values())

    # A row is linear if its expression is a constant, which moves into its bounds.
    linear, nonlinear, offsets, roots = [], [], [], []
    for row in range(header.rows):
        node = parts.row_nodes[row]
        offset = builder.value_of(node)
        if offset is not None and math.isfinite(offset):
            linear.append(row)
            offsets.append(offset)
        else:
            nonlinear.append(row)
            roots.append(parts.whole(node, parts.row_terms.get(row, {}).items()))
    sets = parts.ordered_sets
    nonlinear += range(header.rows, header.rows + len(sets))
    roots += [each.excess(builder, lower) for each in sets]
    row_bounds = np.reshape(parts.row_bounds + [(-math.inf, 0.0)] * len(sets), (-1, 2)).T
    matrix = sparse_rows([parts.row_terms.get(row, {}) for row in linear], n)
    rows = builder.tape(roots)

    variable_names = _names(path.with_suffix(".col"), n, 0, "x[{}]")
    # SCIP names an objective even where it writes none.
    row_names = _names(path.with_suffix(".row"), header.rows, header.objectives or 1, "c{}")
    row_names += [each.name for each in sets]
    return Model(
        objective=builder.tape([objective]),
        maximize=parts.maximised.get(0, False),
        bounds=Bounds(lower, upper),
        integrality=parts.integrality,
        linear=LinearConstraint(matrix, *(row_bounds[:, linear] - offsets)),
        nonlinear=NonlinearConstraint(rows, *row_bounds[:, nonlinear], jac=rows.jacobian),
        x0=start if parts.start else None,
        variable_names=variable_names,
        linear_names=[row_names[row] for row in linear],
        nonlinear_names=[row_names[row] for row in nonlinear],
        _header=header,
        _ordered_sets=tuple(sets),
    )


def _contents(path: Path) -> bytes:
    """The file's bytes. They are counted as they come too, since a pipe has no size."""
    data = bytearray()
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while size <= MAX_FILE_BYTES and (chunk := file.read(1 << 16)):
            data += chunk
            size = max(size, len(data))
    if size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes")
    return bytes(data)


def sparse_rows(rows: Sequence[Terms], n: int) -> csr_array:
    entries = [sorted(entry for entry in terms.items() if entry[1]) for terms in rows]
    values = np.array([value for row in entries for _, value in row], dtype=float)
    columns = np.array([column for row in entries for column, _ in row], dtype=np.int32)
    starts = np.array([0, *accumulate(map(len, entries))], dtype=np.int32)
    return csr_array((values, columns, starts), shape=(len(rows), n))


def _names(path: Path, count: int, optional: int, default: str) -> list[str]:
    """The `count` names in a file, where `optional` more may follow them."""
    if not path.is_file():
        return [default.format(k) for k in range(count)]
    lines = without_byte_order_mark(_contents(path)).splitlines()
    names = [line.strip().decode(errors="backslashreplace") for line in lines if line.strip()]
    if len(names) not in (count, count + optional):
        raise ValueError(
            f"{path} has {len(names)} names where the model needs {count + optional}; "
            "write it again with the model, or delete it"
        )
    return names[:count]
