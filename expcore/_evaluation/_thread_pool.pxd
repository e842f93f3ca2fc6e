# Threads that work through a numbered list of items without the GIL. Thread 0 is the one that
# calls `run`, and Python starts the others on `serve`. A thread claims one item at a time, in
# order, so one that is slow to wake holds up no other.

cimport cython
from cpython.pythread cimport PyThread_type_lock

ctypedef int (*Task)(void* context, Py_ssize_t thread, Py_ssize_t item) except -1 nogil


cdef struct Thread:
    PyThread_type_lock wake  # held, except when another thread ends this one's sleep
    bint asleep
    Py_ssize_t item          # the one that it claimed last


@cython.final
cdef class ThreadPool:
    cdef readonly Py_ssize_t size
    cdef Thread* threads
    cdef dict failures                # item: exception. The GIL guards it
    cdef PyThread_type_lock mutex     # guards what follows; never waited for with the GIL
    cdef Task task
    cdef void* context
    cdef Py_ssize_t items
    cdef volatile Py_ssize_t waiting  # trailing items that no thread has claimed
    cdef volatile Py_ssize_t running
    cdef bint dismissed

    # Does the task for items 0 to items − 1. After an exception no further item starts, and
    # that of the earliest item is raised. No task outlasts the call.
    cdef int run(self, Task task, void* context, Py_ssize_t items) except -1

    cdef int work(self, Py_ssize_t thread) except -1 nogil
    cdef int fail(self, Py_ssize_t thread, error) except -1
    cdef void end_item(self) noexcept nogil
    cdef void lock(self) noexcept nogil
    cdef void rouse(self, Py_ssize_t thread) noexcept nogil
    cdef void unlock_and_sleep(self, Py_ssize_t thread, bint sleep) noexcept nogil
