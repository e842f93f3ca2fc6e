"""What a unit step in each direction is expected to do to the value, learnt from the moves tried.
In a sparse model a move changes few of these, so most need not be measured again.
"""

from libc.math cimport fabs, sqrt


cdef struct Effect:
    double change
    long long seen_at  # the walk's time when it was last measured


cdef struct Effects:
    Effect* of         # by direction
    double drift       # the usual error of an effect that is one move old


# An effect less its likely error. That grows with age, so no direction is written off for ever.
cdef inline double optimistic_effect(
    Effects* effects, Py_ssize_t direction, long long time
) noexcept nogil:
    cdef Effect effect = effects.of[direction]
    return effect.change - effects.drift * sqrt(<double>(time - effect.seen_at))


# Shares the residual in a move's measured `change` among its directions.
cdef inline void measure(
    Effects* effects, const Move* move, double change, long long time
) noexcept nogil:
    cdef long long age = 0
    cdef Py_ssize_t k
    cdef Effect* effect
    cdef double largest = 1e300  # beyond it, sums of effects could overflow
    cdef double drift_rate = 0.05  # a higher one follows the walk sooner, with more noise
    for k in range(move.length):
        effect = effects.of + direction_of(move.variables[k], move.steps[k])
        change -= effect.change
        age += time - effect.seen_at
    # Among fresh effects, the residual is an interaction, which says nothing of the single steps.
    if not fabs(change) < largest or (age == 0 and move.length > 1):
        return
    if age:
        effects.drift += drift_rate * (fabs(change) / sqrt(<double>age) - effects.drift)
    for k in range(move.length):
        effect = effects.of + direction_of(move.variables[k], move.steps[k])
        effect[0] = Effect(effect.change + change / move.length, time)
