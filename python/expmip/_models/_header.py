"""The ten text lines that open every .nl file."""

from dataclasses import dataclass

import numpy as np

from expcore._functions._expressions import Stream, TextStream
from expmip._base._limits import MOST_ROWS, MOST_VARIABLES
from expmip._base._types import Flags
from expmip._models._stream import BinaryStream, without_byte_order_mark

_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


@dataclass(frozen=True)
class Header:
    """Counts, none of which is trusted with an allocation."""

    options: tuple[int, ...]  # AMPL's own, which the .sol file hands back
    bound_tolerance: float | None  # likewise
    wants_result_code: bool  # in the .sol file
    variables: int
    rows: int
    objectives: int
    nonlinear_objectives: int
    defined_variables: int
    row_nonzeros: int
    objective_nonzeros: int
    # Variables come in blocks, each with its integers last. First are those that appear
    # nonlinearly, in this order here: in both rows and objectives, in rows, in objectives.
    nonlinear_ends: tuple[int, int, int]
    nonlinear_integers: tuple[int, int, int]
    # The linear variables follow, and end with these.
    linear_binaries: int
    linear_integers: int

    @property
    def binaries(self) -> slice:
        end = self.variables - self.linear_integers
        return slice(end - self.linear_binaries, end)

    @property
    def is_from_scip(self) -> bool:
        """SCIP alone declares variables to be nonlinear in an objective that is linear."""
        both, rows, objectives = self.nonlinear_ends
        return 0 < rows == objectives and not both and not self.nonlinear_objectives

    def integrality(self, nonlinear_variables: int) -> Flags | None:
        """Which variables are integer, or None if the counts contradict each other.

        `nonlinear_variables` is one more than the highest variable in any expression.
        """
        both, rows, objectives = self.nonlinear_ends
        # For AMPL and Pyomo the larger count is where the last block ends. JuMP leaves
        # the middle block out of that count, which shows in the variables that it uses.
        if nonlinear_variables == rows + objectives - both and not self.defined_variables:
            if objectives > rows:
                objectives = nonlinear_variables
            else:
                rows = nonlinear_variables
        ends = both, rows, objectives, self.variables
        counts = *self.nonlinear_integers, self.linear_binaries + self.linear_integers
        integer = np.zeros(self.variables, dtype=bool)
        for end, count in zip(ends, counts, strict=True):
            if not count <= end <= self.variables:
                return None
            integer[end - count : end] = True
        return integer if integer.sum() == sum(counts) else None


def read_header(data: bytes, source: str) -> tuple[Header, Stream]:
    """The header, and a stream of the records after it."""
    data = without_byte_order_mark(data)
    if not data.startswith(b"b"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = TextStream(data, source)
    encoding = text.letter()
    first_line = text.words()
    if encoding not in ("g", "b") or not all(word.isdigit() for word in first_line[:1]):
        text.fail('not an .nl file, which starts like "g3 1 1 0" or "b3 1 1 0"')
    option_count = text.parse(first_line[0], "i") if first_line else 0
    options = tuple(text.parse(word, "i") for word in first_line[1 : 1 + option_count])
    after_options = first_line[1 + option_count :]
    tolerance = text.parse(after_options[0], "d") if after_options else 0.0

    def counts(least: int, most: int) -> list[int]:
        values = [text.parse(word, "i") for word in text.words()]
        if len(values) < least or min(values) < 0:
            text.fail(f"this line of the header needs {least} counts, none negative")
        return (values + [0] * most)[:most]

    variables, rows, objectives, _, _, logical_rows = counts(3, 6)
    if not variables:
        text.fail("the model has no variables")
    if variables > MOST_VARIABLES:
        text.fail(f"{variables:,} variables are more than the limit of {MOST_VARIABLES:,}")
    if rows > MOST_ROWS:
        text.fail(f"{rows:,} rows are more than the limit of {MOST_ROWS:,}")
    if logical_rows:
        text.fail("logical constraints are not supported")
    _, nonlinear_objectives, *complementarities = counts(2, 4)
    if any(complementarities):
        text.fail("complementarity constraints are not supported")
    counts(2, 2)  # network rows, which are written like any other
    in_rows, in_objectives, in_both = counts(3, 3)
    _, functions, arithmetic, flags = counts(2, 4)
    if functions:
        text.fail("imported functions are not supported")
    if encoding == "b" and arithmetic not in _BYTE_ORDERS:
        text.fail("the numbers are not in IEEE format; write the file as text")
    binaries, integers, integers_in_both, integers_in_rows, integers_in_objectives = counts(5, 5)
    row_nonzeros, objective_nonzeros = counts(2, 2)
    counts(2, 2)  # lengths of names
    header = Header(
        options=options,
        bound_tolerance=tolerance if options[1:2] == (3,) else None,
        wants_result_code=bool(flags & 1),
        variables=variables,
        rows=rows,
        objectives=objectives,
        nonlinear_objectives=nonlinear_objectives,
        defined_variables=sum(counts(5, 5)),
        row_nonzeros=row_nonzeros,
        objective_nonzeros=objective_nonzeros,
        nonlinear_ends=(in_both, in_rows, in_objectives),
        nonlinear_integers=(integers_in_both, integers_in_rows, integers_in_objectives),
        linear_binaries=binaries,
        linear_integers=integers,
    )
    if encoding == "b":
        return header, BinaryStream(data, source, text.offset, _BYTE_ORDERS[arithmetic])
    return header, text
