"""The evaluator's side of the ledger: it submits points, and takes finished entries."""

from libc.math cimport INFINITY

from expcore._base._numbers cimport numbers_at
from expcore._base._vectors cimport copy
from expcore._evaluation._ledger cimport (
    DONE,
    FAILED,
    KNOWN,
    PENDING,
    REFUSED,
    REPEAT,
    SEARCH,
    Entry,
    Origin,
    row_of,
)
from expcore._functions._function cimport Function

from expcore._evaluation._caller import Limit, Stop


cdef const double* in_values(Evaluator evaluator, Py_ssize_t place) noexcept nogil:
    """A point of the batch, as the user's functions get it."""
    cdef double* values = evaluator.gate_values + evaluator.batch_capacity * evaluator.store.width
    if evaluator.listed is None:
        return evaluator.batch + place * evaluator.n
    evaluator.listed.to_values(evaluator.batch + place * evaluator.n, values)
    return values


cdef int enter_refusal(Evaluator evaluator, Py_ssize_t place) except -1 nogil:
    cdef Py_ssize_t entry = evaluator.ledger_caller.ledger.add(in_values(evaluator, place), SEARCH)
    evaluator.ledger_caller.ledger.at[entry].state = REFUSED
    return evaluator.ledger_caller.ledger.mark_taken(entry)


cdef Py_ssize_t submit(Evaluator evaluator, Py_ssize_t place, Origin origin) except -2 nogil:
    """The entry for a point of the batch, with the gates' values; −1 if the budget is spent."""
    cdef Py_ssize_t j, outputs, row = 1, entry = evaluator.ledger_caller.ledger.submit(
        in_values(evaluator, place), origin, evaluator.caller.maxfun
    )
    if entry < 0 or evaluator.ledger_caller.ledger.at[entry].state != PENDING:
        return entry
    for j in range(1, evaluator.ledger_caller.own_functions):
        outputs = (<Function>evaluator.caller.pointers[j]).outputs
        if evaluator.caller.is_gate[j]:
            copy(
                row_of(evaluator.ledger_caller.ledger, entry) + evaluator.store.slope_count + row,
                evaluator.gate_values + place * evaluator.store.width + row, outputs,
            )
        row += outputs
    return entry


cdef int await_batch(
    Evaluator evaluator, Py_ssize_t count, Py_ssize_t* ids, Origin origin
) except -1 nogil:
    """However the wait ends, what is finished is taken, in the batch's order."""
    cdef Py_ssize_t k, size = count, wanted = 0
    cdef Py_ssize_t* entries = evaluator.entries
    for k in range(count):
        ids[k] = evaluator.store.find(evaluator.batch + k * evaluator.n, evaluator.tags[k])
        wanted += ids[k] < 0 or origin == REPEAT
    if not wanted:
        return 0
    evaluator.caller.tick()
    for k in range(count):
        entries[k] = -1
        if ids[k] < 0 or origin == REPEAT:
            entries[k] = submit(evaluator, k, origin)
            if entries[k] < 0:
                size = k
                break
    try:
        evaluator.ledger_caller.wait(entries, size, size < count)
    finally:
        for k in range(size):
            if entries[k] >= 0:
                ids[k] = take(evaluator, entries[k], evaluator.batch + k * evaluator.n, True)
    for k in range(size):
        if ids[k] < 0:
            with gil:
                raise RuntimeError("a source has left a point without values")
    if size < count:
        with gil:
            raise Stop(Limit.MAXFUN)
    return 0


cdef int replace_failure(Evaluator evaluator, Py_ssize_t point) except -1 nogil:
    """By the values in `returned`: the user has tried the point again, and it has worked."""
    skip_gradient(
        evaluator.store, evaluator.store.outputs + point * evaluator.store.width, evaluator.returned
    )
    keep_gradient(evaluator.store, point, evaluator.returned)
    evaluator.judge(point, linear_violation(evaluator, evaluator.store.xs + point * evaluator.n))
    evaluator.failures -= evaluator.failures > 0 and not evaluator.store.fractional[point]
    return 0


cdef Py_ssize_t take(
    Evaluator evaluator, Py_ssize_t entry, const double* x, bint stores
) except -2 nogil:
    """Count a finished entry, store it at x, and return its id. It does each only once."""
    cdef Entry* e = evaluator.ledger_caller.ledger.at + entry
    cdef Py_ssize_t width = evaluator.store.width
    cdef bint counts = e.counts and not e.is_taken
    # A ledger that has been widened is for the next run.
    if e.state == PENDING or (
        evaluator.ledger_caller.ledger.table.width != evaluator.ledger_caller.own_width
    ):
        return -1
    if not e.is_taken:
        evaluator.ledger_caller.ledger.mark_taken(entry)
    if counts:
        e.turn = evaluator.caller.nfev
        evaluator.caller.nfev += 1
    if stores and e.point < 0:
        evaluator.make_room(1)
        evaluator.ledger_caller.write_values(entry, evaluator.returned)
        e.point = evaluator.store.add(x, evaluator.store.hash(x))
        if e.point == evaluator.judged:
            skip_gradient(
                evaluator.store, evaluator.store.outputs + e.point * width, evaluator.returned
            )
            keep_gradient(evaluator.store, e.point, evaluator.returned)
            evaluator.settle(e.point, counts)
            evaluator.caller.has_known = evaluator.best >= 0
            if e.state == FAILED and not (counts or evaluator.store.fractional[e.point]):
                evaluator.failures += 1
            return e.point
        if evaluator.store.violations[e.point] == INFINITY and (
            e.origin == KNOWN and e.state == DONE
        ):
            replace_failure(evaluator, e.point)
        elif counts:
            with gil:
                values = numbers_at(evaluator.returned, evaluator.caller.width)
                del values[1 : 1 + evaluator.store.slope_count]
                evaluator.draws.append((e.point, values))
    evaluator.nfail += counts and e.state == FAILED
    return e.point
