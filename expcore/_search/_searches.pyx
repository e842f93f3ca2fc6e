"""The scheduler, and the searches that it gives turns to. The parts share this file's imports."""

cimport cython
from libc.math cimport INFINITY, ceil, fabs, floor, pow, sqrt
from libc.stdint cimport uint8_t, uint64_t

from expcore._base._blocks cimport Block, doubles, fit, flags, indices, release, zeros
from expcore._base._heap cimport Heap, pop, push
from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._base._random cimport below, uniform
from expcore._base._rounding cimport nearest_even, nearest_integer
from expcore._base._vectors cimport add_multiple, clamp, clear, copy
from expcore._domain._polytope cimport Polytope
from expcore._evaluation._evaluator cimport Evaluator, Merit
from expcore._evaluation._reading cimport (
    Turn, can_slide, f_of, goes_on, half_width, has_finite_values, has_rows, id_of, is_free,
    is_solution, noise_at, turn_of, unit_step, value_to_beat, values_of, x_of,
)
from expcore._evaluation._store cimport Store
from expcore._smooth._local cimport (
    Goal, LocalSolver, Points, Tangent, Tangents, remember, unit_at, write_linear_rows,
)
from expcore._smooth._qp cimport Tree
from expcore._smooth._rows cimport (
    Rows, abandon_row, add_entry, end_row, reserve_rows, reset_rows,
)

include "_scheduler.pxi"
include "_search.pxi"
include "_hazards.pxi"
include "_starts.pxi"
include "_sqp.pxi"
include "_master.pxi"
include "_milp_moves.pxi"
include "_priced_walk.pxi"
include "_population.pxi"
include "_stencil.pxi"
include "_choices.pxi"
