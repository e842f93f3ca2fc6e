"""How flipping one binary changes the effect of flipping another.

For a quadratic these couplings are constants. The residual of each measured effect is shared among
the binaries that have flipped since it was last measured, most among those that are least known.
"""

from libc.math cimport fabs

cdef enum:
    MOST_COUPLED = 256  # the three tables grow as its square


cdef struct Couplings:
    Py_ssize_t count
    Py_ssize_t* variables
    Py_ssize_t* place   # of each variable among these, or −1
    double* base        # their values where the effects hold
    double* strength
    double* confidence  # from 0 to 1
    double* pending     # row by row: the others' moves since this one was measured


# Brings the effects from the last base to x.
cdef inline void move_base(Couplings* couplings, Effects* effects, const double* x) noexcept nogil:
    cdef Py_ssize_t i, k, count = couplings.count
    cdef double step, change
    for i in range(count):
        step = x[couplings.variables[i]] - couplings.base[i]
        couplings.base[i] = x[couplings.variables[i]]
        if step != 0:
            for k in range(count):
                change = step * couplings.strength[i * count + k]
                effects.of[2 * couplings.variables[k] + 1].change += change
                effects.of[2 * couplings.variables[k]].change -= change
                couplings.pending[k * count + i] += step if k != i else 0


# What a move does beyond the sum of its steps' effects.
cdef inline double interaction(const Couplings* couplings, const Move* move) noexcept nogil:
    cdef Py_ssize_t a, b, i, k
    cdef double total = 0
    if not couplings.count:
        return 0
    for a in range(move.length):
        i = couplings.place[move.variables[a]]
        for b in range(a):
            k = couplings.place[move.variables[b]]
            if i >= 0 and k >= 0:
                total += move.steps[a] * move.steps[b] * couplings.strength[i * couplings.count + k]
    return total


cdef inline void revise(
    Couplings* couplings, Py_ssize_t i, Py_ssize_t k, double change, double share
) noexcept nogil:
    cdef double most_confidence = 0.98  # the function need not be quadratic
    cdef Py_ssize_t at = i * couplings.count + k, mirror = k * couplings.count + i
    couplings.strength[at] = couplings.strength[mirror] = couplings.strength[at] + change
    couplings.confidence[at] += share * (most_confidence - couplings.confidence[at])
    couplings.confidence[mirror] = couplings.confidence[at]


# `residual` is that of the effect of raising the i-th binary.
cdef inline void share_residual(Couplings* couplings, Py_ssize_t i, double residual) noexcept nogil:
    cdef double* pending = couplings.pending + i * couplings.count
    cdef double* confidence = couplings.confidence + i * couplings.count
    cdef double share, uncertainty = 0
    cdef Py_ssize_t k
    for k in range(couplings.count):
        uncertainty += fabs(pending[k]) * (1 - confidence[k])
    for k in range(couplings.count):
        if pending[k] != 0:
            share = (1 - confidence[k]) / uncertainty
            revise(couplings, i, k, share * pending[k] * residual, share)
            pending[k] = 0


# Takes in a move's measured `change`, for the couplings and then for the effects.
cdef inline void learn(
    Couplings* couplings, Effects* effects, const Move* move, double change, long long time
) noexcept nogil:
    cdef Py_ssize_t a, direction = 0, i = -1, k = -1
    cdef bint is_fresh = True
    if not couplings.count:
        measure(effects, move, change, time)
        return
    change -= interaction(couplings, move)
    cdef double residual = change
    for a in range(move.length):
        direction = direction_of(move.variables[a], move.steps[a])
        residual -= effects.of[direction].change
        is_fresh &= effects.of[direction].seen_at == time
        i, k = couplings.place[move.variables[a]], i
    if i >= 0 and fabs(residual) < 1e150:  # so that no sum of them overflows
        if move.length == 1:
            residual *= move.steps[0] if effects.of[direction].seen_at else 0
            share_residual(couplings, i, residual)
        elif move.length == 2 and k >= 0 and is_fresh:
            revise(couplings, i, k, move.steps[0] * move.steps[1] * residual, 1)
    measure(effects, move, change, time)
    for a in range(move.length):
        if couplings.place[move.variables[a]] >= 0:
            direction = direction_of(move.variables[a], move.steps[a])
            effects.of[direction ^ 1] = effects.of[direction]
            effects.of[direction ^ 1].change *= -1
