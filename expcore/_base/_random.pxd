# A small generator (SplitMix64) whose whole state is one word. Every search seeds its own
# with a constant, so the same call gives the same points.

from libc.stdint cimport uint64_t


cdef inline uint64_t random_bits(uint64_t* state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


# In [0, 1).
cdef inline double uniform(uint64_t* state) noexcept nogil:
    return <long long>(random_bits(state) >> 11) * (1.0 / 9007199254740992.0)


# One of 0, ..., count − 1, for a count below 2^32.
cdef inline Py_ssize_t below(uint64_t* state, Py_ssize_t count) noexcept nogil:
    return <Py_ssize_t>(((random_bits(state) >> 32) * <uint64_t>count) >> 32)
