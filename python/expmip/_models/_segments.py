"""The segments that follow the header of an .nl file."""

from collections import Counter
from itertools import accumulate
from math import inf

from expcore._functions._expressions import Builder, ExpressionReader, Stream, TextStream
from expmip._models._header import Header
from expmip._models._ordered_sets import SET_SUFFIXES, Suffixes, ordered_sets

Terms = dict[int, float]  # the coefficient of each variable


class Segments:
    """Reads every segment, and checks that all that the header promised was there.

    The format has no end mark, so those checks are what exposes a truncated file.
    """

    def __init__(self, header: Header, stream: Stream) -> None:
        self._header = header
        self._stream = stream
        self._seen: set[str] = set()
        self._column_ends: list[int] | None = None
        self._column_sizes: Counter[int] = Counter()  # in the J segments so far
        self._expression_sizes: dict[int, int] = {}  # how many variables each C segment names
        self._suffixes: Suffixes = {}
        self.builder = Builder(header.variables)
        self._expressions = ExpressionReader(stream, self.builder)
        # A row or an objective is the sum of an expression and of linear terms.
        self.whole = self._expressions.whole
        self.row_nodes: dict[int, int] = {}
        self.row_terms: dict[int, Terms] = {}
        self.objective_nodes: dict[int, int] = {}
        self.objective_terms: dict[int, Terms] = {}
        self.maximised: dict[int, bool] = {}
        self.bounds: list[tuple[float, float]] = []
        self.row_bounds: list[tuple[float, float]] = []
        self.start: Terms = {}

        while letter := stream.letter():
            self._read_segment(letter)
        self._check_complete()
        integrality = header.integrality(self._expressions.variables_used)
        if integrality is None:
            stream.fail("the header's counts of integer and nonlinear variables do not agree")
        self.integrality = integrality
        self.ordered_sets = ordered_sets(self._suffixes, stream)

    def _read_segment(self, letter: str) -> None:
        stream, header = self._stream, self._header
        match letter:
            case "C":
                (row,) = self._open("C", "i", header.rows, "row")
                self.row_nodes[row] = self._expressions.read()
                self._expression_sizes[row] = len(self._expressions.last_variables)
            case "O":
                objective, sense = self._open("O", "ii", header.objectives, "objective")
                if sense not in (0, 1):
                    stream.fail(f"an objective's sense is 0 or 1, not {sense}")
                self.maximised[objective] = bool(sense)
                self.objective_nodes[objective] = self._expressions.read()
            case "V":
                self._read_defined_variable()
            case "J":
                self._read_row_terms()
            case "G":
                objective, count = self._open("G", "ii", header.objectives, "objective")
                self.objective_terms[objective] = self._pairs(count, header.variables, "variable")
            case "b":
                self._once("b")
                self.bounds = self._ranges(header.variables)
            case "r":
                self._once("r")
                self.row_bounds = self._ranges(header.rows)
            case "x":
                self._once("x")
                self.start = self._pairs(stream.fields("i")[0], header.variables, "variable")
            case "d":  # starts for the multipliers, which no search uses
                self._pairs(stream.fields("i")[0], header.rows, "row")
            case "k" | "K":
                self._once("k")
                if stream.fields("i") != [header.variables - 1]:
                    stream.fail(f"this segment must have {header.variables - 1} entries")
                sizes = [stream.fields("i")[0] for _ in range(header.variables - 1)]
                self._column_ends = sizes if letter == "k" else list(accumulate(sizes))
            case "S":
                self._read_suffix()
            case _:
                stream.fail(f"expected the start of a segment, found {letter!a}")

    def _once(self, segment: str) -> None:
        if segment in self._seen:
            self._stream.fail(f"segment {segment} appears twice")
        self._seen.add(segment)

    def _open(self, letter: str, layout: str, count: int, what: str) -> list[int]:
        """The first record of a segment that belongs to one of `count` items."""
        fields = self._stream.fields(layout)
        self._once(f"{letter}{self._stream.index(fields[0], count, what)}")
        return fields

    def _pairs(self, count: int, items: int, what: str, layout: str = "id") -> Terms:
        if not 0 <= count <= items:
            self._stream.fail(f"a list of {count} entries cannot fit {items} {what}(s)")
        pairs: Terms = {}
        for _ in range(count):
            item, value = self._stream.fields(layout)
            if self._stream.index(item, items, what) in pairs:
                self._stream.fail(f"{what} {item} is listed twice")
            pairs[item] = value
        return pairs

    def _read_row_terms(self) -> None:
        stream, header = self._stream, self._header
        row, count = self._open("J", "ii", header.rows, "row")
        if not 0 <= count <= header.row_nonzeros:
            stream.fail(f"a row cannot have {count} of the {header.row_nonzeros} coefficients")
        terms = self.row_terms[row] = {}
        for _ in range(count):
            variable, value = stream.fields("id")
            stream.index(variable, header.variables, "variable")
            # SCIP, which writes no k segment, does not merge the terms of a row.
            if variable in terms and self._column_ends is not None:
                stream.fail(f"variable {variable} is listed twice")
            terms[variable] = terms.get(variable, 0.0) + value
            if abs(terms[variable]) == inf:
                stream.fail(f"the coefficients of variable {variable} overflow")
            self._column_sizes[variable] += 1

    def _ranges(self, count: int) -> list[tuple[float, float]]:
        self._stream.fields("")
        return [self._range() for _ in range(count)]

    def _range(self) -> tuple[float, float]:
        kind, fields = self._stream.letter(), self._stream.fields
        match kind:
            case "0":
                lower, upper = fields("DD")
            case "1":
                lower, upper = -inf, fields("D")[0]
            case "2":
                lower, upper = fields("D")[0], inf
            case "3":
                fields("")
                lower, upper = -inf, inf
            case "4":
                lower = upper = fields("d")[0]
            case "5":
                self._stream.fail("complementarity constraints are not supported")
            case "":
                self._stream.fail("the file ends inside a list of bounds")
            case _:
                self._stream.fail(f"expected a kind of bound from 0 to 4, found {kind!a}")
        return lower, upper

    def _read_defined_variable(self) -> None:
        n = self._header.variables
        total = n + self._header.defined_variables
        index, count, _ = self._open("V", "iii", total, "defined variable")
        if index < n:
            self._stream.fail(f"variable {index} is not a defined variable")
        pairs = self._pairs(count, total, "variable")
        terms = [(self._expressions.variable(v), c) for v, c in pairs.items()]
        self._expressions.defined[index] = self.whole(self._expressions.read(), terms)

    def _read_suffix(self) -> None:
        header = self._header
        kind, count, name = self._stream.fields("iis")
        if not 0 <= kind < 8:
            self._stream.fail(f"unknown kind of suffix {kind}")
        items = (header.variables, header.rows, header.objectives, 1)[kind % 4]
        if kind % 4 or name not in SET_SUFFIXES:  # no other changes which points are feasible
            self._pairs(count, items, "item", "iD" if kind >= 4 else "ii")
            return
        self._once(f"S {name}")
        # Pyomo declares the weights to be integers, whatever they are.
        is_real = kind >= 4 or (name == "ref" and isinstance(self._stream, TextStream))
        self._suffixes[name] = self._pairs(count, items, "variable", "id" if is_real else "ii")

    def _row_entries(self) -> int:
        """How many of the header's nonzeros in the rows the file has accounted for.

        SCIP counts the variables of a nonlinear row, but writes no J and no k segment for them.
        Another writer's file looks the same if it is cut before its k segment, so this takes
        SCIP's header, or a G segment, which comes last.
        """
        listed, header = self._column_sizes.total(), self._header
        may_omit = self._column_ends is None and (header.is_from_scip or self.objective_terms)
        if listed == header.row_nonzeros or not may_omit:
            return listed
        sizes = self._expression_sizes
        return listed + sum(sizes[row] for row in sizes.keys() - self.row_terms.keys())

    def _check_complete(self) -> None:
        header, columns = self._header, self._column_sizes
        gradient_entries = sum(map(len, self.objective_terms.values()))
        for what, found, declared in [
            ("defined variables (V)", len(self._expressions.defined), header.defined_variables),
            ("rows (C)", len(self.row_nodes), header.rows),
            ("objectives (O)", len(self.objective_nodes), header.objectives),
            ("row bounds (r)", len(self.row_bounds), header.rows),
            ("variable bounds (b)", len(self.bounds), header.variables),
            ("row coefficients (J)", self._row_entries(), header.row_nonzeros),
            ("objective coefficients (G)", gradient_entries, header.objective_nonzeros),
        ]:
            if found != declared:
                self._stream.fail(f"the file ends with {found} of its {declared} {what}")
        ends = list(accumulate(columns[variable] for variable in range(header.variables - 1)))
        if self._column_ends not in (None, ends):
            self._stream.fail("the row coefficients (J) do not match the column counts (k)")
