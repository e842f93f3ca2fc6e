# Between raw arrays and Python's sequences, where a call is too rare to be worth NumPy's C API.

cdef inline list numbers_at(const double* numbers, Py_ssize_t count):
    return [numbers[k] for k in range(count)]


# False, with nothing written, if `numbers` is None.
cdef inline bint write_numbers(double* to, numbers, Py_ssize_t count) except -1:
    cdef Py_ssize_t k
    if numbers is None:
        return False
    for k in range(count):
        to[k] = numbers[k]
    return True
