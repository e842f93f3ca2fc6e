"""The records of an .nl file.

A record is an optional letter and then fields, whose layout is spelt with one code each:
``i`` an integer, ``h`` a short integer, ``d`` a finite number, ``D`` a number that may be
infinite, and ``s`` a name.
"""

cimport cython
from libc.math cimport isinf, isnan

cdef const Py_ssize_t MOST_PLAIN_DIGITS = 15  # so that a double holds the number exactly


cdef class Stream:
    cpdef str letter(self):
        """The letter that opens the next record, or "" at the end of the file."""
        raise NotImplementedError

    cpdef list fields(self, str layout):
        """The rest of the record that letter() opened, or else all of the next one."""
        raise NotImplementedError

    def fail(self, problem):
        """Raises a ValueError that points at the current record."""
        raise NotImplementedError

    cpdef index(self, value, count, what):
        if not 0 <= value < count:
            self.fail(f"{what} {value} is out of range: the header declares {count}")
        return value

    cpdef double number(self, double value, Py_UCS4 code) except? -1:
        if isnan(value) or (isinf(value) and code != "D"):
            self.fail(f"expected a finite number, found {value}")
        return value


cdef inline bint is_space(char c) noexcept:
    return c == 32 or 9 <= c <= 13


cdef object quoted(bytes text):
    return ascii(text[:40].decode("latin-1"))


@cython.final
cdef class TextStream(Stream):
    """One record a line. Comments and blank lines are skipped."""

    cdef bytes data
    cdef const char* text
    cdef object source
    cdef readonly Py_ssize_t offset  # of the next line
    cdef Py_ssize_t line_number
    cdef Py_ssize_t first, end       # what is left of the current record
    cdef bint is_open                # whether letter() has opened it

    def __cinit__(self, bytes data not None, source):
        self.data, self.text, self.source = data, data, source

    cdef int next_line(self) except -1:
        """Whether there is one with a record."""
        cdef Py_ssize_t size = len(self.data), k
        while self.offset < size:
            self.line_number += 1
            k = self.offset
            while k < size and self.text[k] != c"\n" and is_space(self.text[k]):
                k += 1
            self.first = k
            while k < size and self.text[k] != c"\n" and self.text[k] != c"#":
                k += 1
            self.end = k
            while k < size and self.text[k] != c"\n":
                k += 1
            self.offset = min(k + 1, size)
            if self.first < self.end:
                # "3 1" may be all that is left of "3 12", and nothing else would tell.
                if self.end == size:
                    self.fail("no line end: the file may be cut short. If it is whole, add one")
                return True
        self.first = self.end = size
        return False

    cpdef str letter(self):
        self.is_open = True
        if not self.next_line():
            return ""
        self.first += 1
        return <Py_UCS4><unsigned char>self.text[self.first - 1]

    cdef int open_record(self) except -1:
        if not (self.is_open or self.next_line()):
            self.fail("the file ends too early")
        self.is_open = False
        return 0

    cdef Py_ssize_t next_word(self, Py_ssize_t* k) noexcept:
        """Where it starts, which is at the end if there is none. It moves k past it."""
        while k[0] < self.end and is_space(self.text[k[0]]):
            k[0] += 1
        cdef Py_ssize_t start = k[0]
        while k[0] < self.end and not is_space(self.text[k[0]]):
            k[0] += 1
        return start

    def words(self):
        self.open_record()
        return self.text[self.first:self.end].split()

    cpdef list fields(self, str layout):
        self.open_record()
        cdef Py_ssize_t start, k = self.first, count = 0
        cdef list values = []
        while self.next_word(&k) < self.end:
            count += 1
        if count != len(layout):
            found = quoted(b" ".join(self.text[self.first:self.end].split()))
            self.fail(f"expected {len(layout)} field(s), found {found}")
        k = self.first
        for code in layout:
            start = self.next_word(&k)
            values.append(self.field(self.text + start, k - start, code))
        return values

    cdef object field(self, const char* word, Py_ssize_t length, Py_UCS4 code):
        cdef Py_ssize_t k = 0
        cdef long long whole = 0
        while k < min(length, MOST_PLAIN_DIGITS) and c"0" <= word[k] <= c"9":
            whole = 10 * whole + (word[k] - c"0")
            k += 1
        if k < length or code == "s":
            return self.parse(word[:length], code)
        if code == "i" or code == "h":
            return whole
        return <double>whole

    cpdef parse(self, bytes word, Py_UCS4 code):
        cdef bint is_integer = code == "i" or code == "h"
        if code == "s":
            return word.decode("latin-1")
        try:
            # Python would read 1_0 as 10.
            value = (int if is_integer else float)(b"?" if c"_" in word else word)
        except ValueError:
            if not (word.isascii() and word.decode().isprintable()):
                self.fail(f"{quoted(word)} holds a control or non-ASCII character")
            self.fail(f"expected {'an integer' if is_integer else 'a number'}: {quoted(word)}")
        return value if is_integer else self.number(value, code)

    def fail(self, problem):
        raise ValueError(f"{self.source}, line {max(self.line_number, 1)}: {problem}") from None
