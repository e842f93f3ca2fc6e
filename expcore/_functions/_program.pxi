"""Writes and runs the `Program` of a tape."""

from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.stdlib cimport free

from expcore._base._memory cimport resize
from expcore._functions._function cimport BATCH_POINTS

cdef extern from "_functions/_terms.h" nogil:
    bint expcore_has_avx2() noexcept
    void expcore_add_1(const Term* first, const Term* end, double* slots) noexcept
    void expcore_add_4(const Term* first, const Term* end, double* slots) noexcept
    void expcore_add_8(const Term* first, const Term* end, double* slots) noexcept
    void expcore_add_4_avx2(const Term* first, const Term* end, double* slots) noexcept
    void expcore_add_8_avx2(const Term* first, const Term* end, double* slots) noexcept


cdef enum:
    ONE = 0  # the slot that holds 1
    NOWHERE = -1
    LINE_DOUBLES = 8  # in a cache line


# A node while the program is written. Nothing is computed until its slot is asked for.
cdef struct Draft:
    Term term        # the node, or in a sum the last addend; `total` is the node's slot, once known
    int32_t earlier  # in a sum, the node that has the other addends


cdef inline Term term_of_slot(int32_t slot) noexcept:
    return Term(inner=1, outer=1, a=slot, b=ONE, total=NOWHERE)


cdef int32_t new_slot(Program* program) noexcept:
    program.slot_count += 1
    return program.slot_count - 1


cdef int32_t slot_of(Program* program, Draft* drafts, int32_t node) noexcept:
    """The slot of a node. If it has none, its terms join the program."""
    cdef int32_t link = node, place
    if drafts[node].term.total != NOWHERE:
        return drafts[node].term.total
    while link != NOWHERE:
        program.term_count += 1
        link = drafts[link].earlier
    link, place = node, program.term_count
    while link != NOWHERE:
        place -= 1
        program.terms[place] = drafts[link].term
        program.terms[place].total = NOWHERE
        link = drafts[link].earlier
    program.terms[program.term_count - 1].total = new_slot(program)
    put_in_slot(drafts + node, program.slot_count - 1)
    return program.slot_count - 1


cdef void put_in_slot(Draft* draft, int32_t slot) noexcept:
    draft.term, draft.earlier = term_of_slot(slot), NOWHERE
    draft.term.total = slot


cdef Term term_of(Program* program, Draft* drafts, int32_t node) noexcept:
    if drafts[node].earlier != NOWHERE:
        slot_of(program, drafts, node)
    cdef Term term = drafts[node].term
    term.total = NOWHERE
    return term


cdef Term product(Program* program, Draft* drafts, int32_t left, int32_t right) noexcept:
    cdef Term first = term_of(program, drafts, left), second = term_of(program, drafts, right)
    if is_constant(second) or (is_multiple(second) and not is_constant(first)):
        left, right, first, second = right, left, second, first
    if is_constant(first):
        if fabs(second.outer) != 1:
            second = term_of_slot(slot_of(program, drafts, right))
        second.outer *= first.inner * first.outer
        return second
    if not is_multiple(first):
        first = term_of_slot(slot_of(program, drafts, left))
    first.inner, first.outer = first.inner * first.outer, 1
    first.b = slot_of(program, drafts, right)
    return first


cdef inline bint is_constant(Term term) noexcept:
    return term.a == ONE and term.b == ONE


cdef inline bint is_multiple(Term term) noexcept:
    """Whether the term is a number other than 1 times one slot, with a single rounding."""
    return term.b == ONE and fabs(term.inner) == 1 and term.inner * term.outer != 1


cdef int write_program(Tape tape, const int32_t* uses) except -1:
    cdef Program* program = &tape.program
    cdef Draft* drafts = NULL
    cdef Step step
    cdef int32_t k, left, right
    cdef int op
    resize(&program.inputs, tape.n, sizeof(Input))
    # A node brings a term of its own, and a sum the copy of its first addend.
    resize(&program.terms, 2 * (tape.size - tape.n), sizeof(Term))
    resize(&program.steps, tape.size - tape.first_operation, sizeof(Step))
    resize(&program.results, tape.outputs, sizeof(int32_t))
    resize(&drafts, 2 * tape.size, sizeof(Draft))
    program.slot_count, program.avx2 = ONE + 1, expcore_has_avx2()
    for k in range(tape.size):
        op, left = tape.op[k], tape.left[k]
        right = tape.right[k] if is_binary(op) else left
        drafts[k].earlier = NOWHERE
        if op == VARIABLE:
            if uses[k]:
                put_in_slot(drafts + k, new_slot(program))
                program.inputs[program.input_count] = Input(k, program.slot_count - 1)
                program.input_count += 1
        elif op == CONSTANT:
            drafts[k].term = term_of_slot(ONE)
            drafts[k].term.inner = tape.constant[k]
        elif op == ADD or op == SUB:
            if op == ADD and drafts[left].earlier == NOWHERE:
                left, right = right, left
            drafts[k].term = term_of(program, drafts, right)
            drafts[k].term.outer *= -1 if op == SUB else 1
            if drafts[left].earlier == NOWHERE or uses[left] > 1:
                # A copy, as the node may yet be put in a slot that is filled after this sum.
                drafts[tape.size + k].term = term_of(program, drafts, left)
                left = <int32_t>tape.size + k
                drafts[left].earlier = NOWHERE
            drafts[k].earlier = left
        elif op == NEG:
            drafts[k].term = term_of(program, drafts, left)
            drafts[k].term.outer *= -1
        elif op == MUL or (op == POWC and tape.constant[right] == 2):
            drafts[k].term = product(program, drafts, left, right if op == MUL else left)
        else:
            step.left, step.right = slot_of(program, drafts, left), slot_of(program, drafts, right)
            step.after, step.op, step.result = program.term_count, op, new_slot(program)
            put_in_slot(drafts + k, step.result)
            program.steps[program.step_count] = step
            program.step_count += 1
    for k in range(tape.outputs):
        program.results[k] = slot_of(program, drafts, tape.roots[k])
    free(drafts)
    return 0


cdef inline void add_terms(
    const Program* program, int32_t first, int32_t end, double* slots, Py_ssize_t lanes
) noexcept nogil:
    cdef const Term* terms = program.terms
    if lanes == 1:
        expcore_add_1(terms + first, terms + end, slots)
    elif lanes == 4:
        (expcore_add_4_avx2 if program.avx2 else expcore_add_4)(terms + first, terms + end, slots)
    else:
        (expcore_add_8_avx2 if program.avx2 else expcore_add_8)(terms + first, terms + end, slots)


cdef inline void run_program(
    Tape tape, const double* points, Py_ssize_t count, double* out, Py_ssize_t stride,
    double* slots, Py_ssize_t lanes,
) noexcept nogil:
    """Evaluates count ≤ lanes points. Spare lanes repeat the last, as garbage could be slow."""
    cdef const Program* program = &tape.program
    cdef const double* x[BATCH_POINTS]
    cdef const Step* step
    cdef const double* left
    cdef const double* right
    cdef Py_ssize_t j, k
    cdef int32_t done = 0
    cdef double value = 0
    for k in range(lanes):
        x[k] = points + min(k, count - 1) * tape.n
        slots[ONE * lanes + k] = 1
    for j in range(program.input_count):
        for k in range(lanes):
            slots[program.inputs[j].slot * lanes + k] = x[k][program.inputs[j].variable]
    for j in range(program.step_count):
        step = program.steps + j
        left, right = slots + step.left * lanes, slots + step.right * lanes
        if done < step.after:
            add_terms(program, done, step.after, slots, lanes)
            done = step.after
        for k in range(lanes):
            if k < count:
                value = operate(step.op, left[k], right[k])
            slots[step.result * lanes + k] = value
    add_terms(program, done, program.term_count, slots, lanes)
    for k in range(count):
        for j in range(tape.outputs):
            out[k * stride + j] = slots[program.results[j] * lanes + k]
