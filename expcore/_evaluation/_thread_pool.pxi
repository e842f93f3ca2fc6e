"""A pool of threads for items that may take only microseconds each."""

cimport cython
from cpython.pythread cimport (
    NOWAIT_LOCK, WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock
)
from libc.stdlib cimport free

from expcore._base._memory cimport resize

# Waking a thread costs as much as a quick item, so an idle thread first spins for about 0.3 ms.
cdef const Py_ssize_t SPINS = 600_000
# The mutex is held for a few instructions, so trying again is cheaper than sleeping on it.
cdef const int LOCK_ATTEMPTS = 200


cdef PyThread_type_lock new_lock() except NULL:
    cdef PyThread_type_lock lock = PyThread_allocate_lock()
    if not lock:
        raise MemoryError("cannot allocate a lock")
    return lock


@cython.final
cdef class ThreadPool:
    def __cinit__(self, Py_ssize_t size):
        self.failures, self.mutex = {}, new_lock()
        resize(&self.threads, size, sizeof(Thread))
        while self.size < size:
            self.threads[self.size] = Thread(new_lock(), False, 0)
            PyThread_acquire_lock(self.threads[self.size].wake, WAIT_LOCK)
            self.size += 1

    def __dealloc__(self):
        cdef Py_ssize_t thread
        for thread in range(self.size):
            PyThread_free_lock(self.threads[thread].wake)
        free(self.threads)
        if self.mutex:
            PyThread_free_lock(self.mutex)

    cdef int run(self, Task task, void* context, Py_ssize_t items) except -1:
        cdef Py_ssize_t thread, spins = SPINS
        try:
            with nogil:
                self.lock()
                self.task, self.context, self.items, self.waiting = task, context, items, items
                for thread in range(1, min(self.size, items)):
                    self.rouse(thread)
                PyThread_release_lock(self.mutex)
                self.work(0)
        except BaseException as error:
            self.fail(0, error)
        finally:
            with nogil:
                while self.running and spins:
                    spins -= 1
                self.lock()
                self.unlock_and_sleep(0, self.running > 0)
        if self.failures:
            failures, self.failures = self.failures, {}
            raise failures[min(failures)]
        return 0

    def serve(self, Py_ssize_t thread):
        """Be this thread until `dismiss` is called."""
        cdef Py_ssize_t spins
        cdef bint dismissed = False
        if not 0 < thread < self.size:
            raise IndexError(f"no thread {thread} to serve among {self.size}")
        while not dismissed:
            try:
                with nogil:
                    while not dismissed:
                        self.work(thread)
                        spins = SPINS
                        while spins and not self.waiting:
                            spins -= 1
                        if not spins:
                            self.lock()
                            dismissed = self.dismissed
                            self.unlock_and_sleep(thread, not dismissed and not self.waiting)
            except BaseException as error:
                self.fail(thread, error)

    def dismiss(self):
        cdef Py_ssize_t thread
        with nogil:
            self.lock()
            self.dismissed = True
            for thread in range(1, self.size):
                self.rouse(thread)
            PyThread_release_lock(self.mutex)

    cdef int work(self, Py_ssize_t thread) except -1 nogil:
        """Claim items while any wait. An item that raises is still running, until `fail`."""
        while self.waiting:
            self.lock()
            if not self.waiting:
                PyThread_release_lock(self.mutex)
                break
            self.threads[thread].item = self.items - self.waiting
            self.waiting -= 1
            self.running += 1
            PyThread_release_lock(self.mutex)
            self.task(self.context, thread, self.threads[thread].item)
            self.lock()
            self.end_item()
        return 0

    cdef int fail(self, Py_ssize_t thread, error) except -1:
        try:
            self.failures[self.threads[thread].item] = error
        finally:
            with nogil:
                self.lock()
                self.waiting = 0
                self.end_item()
        return 0

    cdef void end_item(self) noexcept nogil:
        """Takes over the locked mutex."""
        self.running -= 1
        if not self.running:
            self.rouse(0)
        PyThread_release_lock(self.mutex)

    cdef void lock(self) noexcept nogil:
        cdef int _attempt
        for _attempt in range(LOCK_ATTEMPTS):
            if PyThread_acquire_lock(self.mutex, NOWAIT_LOCK):
                return
        PyThread_acquire_lock(self.mutex, WAIT_LOCK)

    cdef void rouse(self, Py_ssize_t thread) noexcept nogil:
        if self.threads[thread].asleep:
            self.threads[thread].asleep = False
            PyThread_release_lock(self.threads[thread].wake)

    cdef void unlock_and_sleep(self, Py_ssize_t thread, bint sleep) noexcept nogil:
        self.threads[thread].asleep = sleep
        PyThread_release_lock(self.mutex)
        if sleep:
            PyThread_acquire_lock(self.threads[thread].wake, WAIT_LOCK)
