"""Linear rows and Jacobians in each of SciPy's sparse formats."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip
from expmip._problem._constraints import read_constraints

ROWS = np.array([[3, 0, 5], [0, 2, -1]])
FORMATS = [
    f"{layout}_{kind}"
    for layout in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
    for kind in ("array", "matrix")
]


def with_long_indices(matrix):
    for name in ("indices", "indptr", "offsets"):
        if hasattr(matrix, name):
            setattr(matrix, name, getattr(matrix, name).astype(np.int64))
    if matrix.format == "coo":
        matrix.coords = tuple(axis.astype(np.int64) for axis in matrix.coords)
    return matrix


def solved(constraints, **keywords):
    return expmip.minimize(
        lambda x: ((x - [1, 4, 3]) ** 2).sum(), [(0, 6)] * 3, constraints=constraints, **keywords
    )


def matrix_read(entries):
    constraint = LinearConstraint(np.ones(3))
    constraint.A = entries  # its constructor refuses some forms, by version
    return read_constraints(constraint, 3)[0].matrix


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_with_long_indices(form):
    rows = LinearConstraint(with_long_indices(getattr(sparse, form)(ROWS)), [19, 0], [19, 5])
    matrix = read_constraints([rows, rows], 3)[0].matrix
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    # 3 a + 5 c = 19 leaves (3, 2) alone, and then 2 b <= 7.
    assert solved(rows, integrality=True).x.tolist() == [3, 3, 2]


def test_long_indices_in_a_proof():
    rows = LinearConstraint(with_long_indices(sparse.csr_array(ROWS)), [19, 0], [19, 5])
    result = solved(rows, integrality=True, method="abb")
    assert result.certified and result.x.tolist() == [3, 3, 2]


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float32, np.longdouble])
def test_every_type_of_entry(dtype):
    matrix = matrix_read(sparse.csr_array(np.array([[1, 0, 1]], dtype)))
    assert matrix.dtype == float
    assert_array_equal(matrix.toarray(), [[1, 0, 1]])


def test_repeated_and_unsorted_entries_are_summed_in_a_copy():
    given = sparse.csr_array(([1.0, 0, 2, 4], [2, 1, 0, 2], [0, 4]), shape=(1, 3))
    matrix = matrix_read(given)
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([0, 2], [2, 5])
    assert (given.indices.tolist(), given.data.tolist()) == ([2, 1, 0, 2], [1, 0, 2, 4])


@pytest.mark.parametrize("layout", ["coo", "dok", "csr"])
def test_a_one_dimensional_array_is_a_row(layout):
    try:
        row = sparse.coo_array(ROWS[0]).asformat(layout)
    except ValueError:
        pytest.skip("this SciPy has no such array")
    assert_array_equal(matrix_read(row).toarray(), ROWS[:1])


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (sparse.csr_array([[1j, 0, 1]]), "complex"),
        (sparse.csr_array(([1.0], [7], [0, 1]), shape=(1, 3)), "malformed"),
        (sparse.csr_array(([1.0], [-1], [0, 1]), shape=(1, 3)), "malformed"),
        (sparse.csc_array(([1.0], [7], [0, 1, 1, 1]), shape=(1, 3)), "malformed"),
        (sparse.coo_array((10**12, 3)), "more than 1000000 rows"),
    ],
)
def test_a_matrix_that_cannot_be_rows_is_refused(entries, message):
    with pytest.raises(ValueError, match=message):
        matrix_read(entries)


@pytest.mark.parametrize("form", [*FORMATS, "one-dimensional"])
def test_a_sparse_jac_gives_the_run_of_a_dense_one(form):
    def jac(x):
        if form == "one-dimensional":
            return sparse.coo_array(2 * x)
        return with_long_indices(getattr(sparse, form)(2 * x[None]))

    dense, result = (
        solved(NonlinearConstraint(lambda x: x @ x, 0, 6.5, jac=given), maxfun=60)
        for given in (lambda x: 2 * x, jac)
    )
    assert_array_equal(result.x, dense.x)
    assert result.x == pytest.approx([0.5, 2, 1.5], abs=1e-3)
