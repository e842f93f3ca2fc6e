# Sparse rows with bounds, lower ≤ row · x ≤ upper, written one after another.

from expcore._base._blocks cimport Block, fit


cdef struct Rows:
    Py_ssize_t count
    Py_ssize_t entries  # those of an unfinished row included
    Py_ssize_t* start   # of each row's entries, and then the end of the last
    Py_ssize_t* column
    double* value
    double* lower
    double* upper


# Makes room for so many more rows and entries.
cdef inline int reserve_rows(
    Block** blocks, Rows* rows, Py_ssize_t count, Py_ssize_t entries
) except -1 nogil:
    fit(blocks, &rows.start, rows.count + count + 1)
    fit(blocks, &rows.lower, rows.count + count)
    fit(blocks, &rows.upper, rows.count + count)
    fit(blocks, &rows.column, rows.entries + entries)
    return fit(blocks, &rows.value, rows.entries + entries)


cdef inline int reset_rows(
    Block** blocks, Rows* rows, Py_ssize_t count, Py_ssize_t entries
) except -1 nogil:
    rows.count = rows.entries = 0
    return reserve_rows(blocks, rows, count, entries)


cdef inline void add_entry(Rows* rows, Py_ssize_t column, double value) noexcept nogil:
    rows.column[rows.entries], rows.value[rows.entries] = column, value
    rows.entries += 1


cdef inline void end_row(Rows* rows, double lower, double upper) noexcept nogil:
    rows.lower[rows.count], rows.upper[rows.count] = lower, upper
    rows.count += 1
    rows.start[rows.count] = rows.entries


# Divides the unfinished row and its bounds by `size`, and ends it.
cdef inline void end_scaled_row(Rows* rows, double lower, double upper, double size) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(rows.start[rows.count], rows.entries):
        rows.value[k] /= size
    end_row(rows, lower / size, upper / size)


cdef inline void abandon_row(Rows* rows) noexcept nogil:
    rows.entries = rows.start[rows.count]


cdef inline double row_dot(const Rows* rows, Py_ssize_t row, const double* x) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(rows.start[row], rows.start[row + 1]):
        total += rows.value[k] * x[rows.column[k]]
    return total
