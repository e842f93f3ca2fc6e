"""SQP's quadratic subproblem, scaled so that the region, each row and the forces have size 1."""

from libc.math cimport fabs

import numpy as np

# Makes the Hessian definite, in units of each variable's own slope.
cdef const double DAMPING = 1e-6
cdef const double LEAST_SLOPE = 1e-3  # so that a variable with no slope is damped too
# A share of the largest curvature: damping must outweigh its rounding.
cdef const double CURVATURE_NOISE = 1e-13
# The objective's unit is at least this share of that curvature, so that the scaled Hessian
# stays bounded where the slopes vanish.
cdef const double LEAST_UNIT = 1e-6


cdef inline double larger(double a, double b) noexcept nogil:
    """NaN if either is."""
    return a if a >= b or a != a else b


cdef void scale_objective(
    const double[:, :] hessian, const double[:] gradient, const double[:] pull,
    const double[::1] reach, double[:, ::1] scaled, double[::1] slope,
) noexcept nogil:
    cdef Py_ssize_t i, j, n = reach.shape[0]
    cdef double force = 0, curvature = hessian[0, 0] * (reach[0] * reach[0]), unit
    for i in range(n):
        slope[i] = larger(pull[i], fabs(gradient[i])) * reach[i]
        force = larger(force, slope[i])
        curvature = larger(curvature, hessian[i, i] * (reach[i] * reach[i]))
    unit = LEAST_UNIT * curvature if LEAST_UNIT * curvature > force else force
    unit = unit if unit != 0 else 1
    for i in range(n):
        for j in range(n):
            scaled[i, j] = hessian[i, j] * (reach[i] * reach[j]) / unit
        scaled[i, i] += (
            DAMPING * larger(slope[i] / unit, LEAST_SLOPE) + CURVATURE_NOISE * (curvature / unit)
        )
        slope[i] = gradient[i] * reach[i] / unit


cdef double scale_row(
    const double[:, :] slopes, Py_ssize_t row, double lower, double upper,
    const double[:, ::1] region, double* scaled,
) noexcept nogil:
    """Return the row's largest entry, or 0 if no move in the region can break the row."""
    cdef double size = 0, least = 0, most = 0, at_low, at_high
    cdef Py_ssize_t j, n = region.shape[1]
    for j in range(n):
        scaled[j] = slopes[row, j] * region[0, j]
        at_low, at_high = scaled[j] * region[1, j], scaled[j] * region[2, j]
        size = larger(size, fabs(scaled[j]))
        least -= larger(-at_low, -at_high)
        most += larger(at_low, at_high)
    if not (size > 0 and (least < lower or most > upper)):
        return 0
    for j in range(n):
        scaled[j] /= size
    return size


def trust_step(
    const double[:, :] hessian, const double[:] gradient, const double[:] pull,
    const double[:, :] slopes, const double[:] lower, const double[:] upper,
    const double[:] low, const double[:] high, check,
):
    """Minimise the model with lower ≤ slopes @ move ≤ upper and low ≤ move ≤ high.

    Return the move and each row's side, or None if there is no such move.
    """
    cdef Py_ssize_t i, j, n = low.shape[0], m = lower.shape[0], kept = 0
    if not (
        0 < n == high.shape[0] == gradient.shape[0] == pull.shape[0] == slopes.shape[1]
        and n == hessian.shape[0] == hessian.shape[1]
        and m == upper.shape[0] == slopes.shape[0]
    ):
        raise ValueError("the arrays of a step do not fit together")
    model, slope = np.empty((n, n)), np.empty(n)
    rows, ends = np.empty((m, n)), np.empty((2, m + n))
    cdef double[:, ::1] region = np.empty((3, n))  # the reach, and low and high in its units
    cdef double[:, ::1] row = rows, end = ends
    cdef Py_ssize_t[::1] origin = np.empty(m, np.intp)
    cdef double size
    for j in range(n):
        region[0, j] = larger(-low[j], high[j])
        region[1, j], region[2, j] = low[j] / region[0, j], high[j] / region[0, j]
    scale_objective(hessian, gradient, pull, region[0], model, slope)
    for i in range(m):
        size = scale_row(slopes, i, lower[i], upper[i], region, &row[kept, 0])
        if size:
            end[0, kept], end[1, kept], origin[kept] = lower[i] / size, upper[i] / size, i
            kept += 1
    for j in range(n):
        end[0, kept + j], end[1, kept + j] = region[1, j], region[2, j]

    solution = solve_qp(model, slope, rows[:kept], ends[0, :kept + n], ends[1, :kept + n], check)
    if solution is None:
        return None
    sides = np.zeros(m)
    cdef double[::1] move = solution[0], multipliers = solution[1], side = sides
    for j in range(n):
        move[j] = min(max(move[j] * region[0, j], low[j]), high[j])
    for i in range(kept):
        side[origin[i]] = (multipliers[i] > 0) - <double>(multipliers[i] < 0)
    return solution[0], sides
