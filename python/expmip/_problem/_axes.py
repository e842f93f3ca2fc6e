"""One named variable as a number: the variable's own if it has one, and else an index."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, is_dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np

from expmip._base._types import Floats
from expmip._problem._bounds import OutsideSpace
from expmip._problem._lookup import ObjectIndex, onto_list, onto_range
from expmip._problem._variables import Choice, Integer, Real

_MOST_VALUES = 10**6  # of a list, which is held in memory
_LARGEST_LOG_INTEGER = 10**12  # beyond it, exp cannot tell neighbours apart
_HOLDERS = Real | Integer | Choice | dict | list | tuple
_ANONYMOUS = re.compile(r" object>|<lambda>|<locals>| #\d+$")


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    step: int = 0  # 0 for a real
    log: bool = False
    objects: Sequence[Any] = ()  # of a choice
    labels: Sequence[Any] = ()  # what stands for each in a journal
    numbers: Floats | None = None  # that stand for them, if not their indices
    ordered: bool = True

    @property
    def is_indexed(self) -> bool:
        return bool(self.objects) and self.numbers is None

    @property
    def two_numbers(self) -> tuple[float, float] | None:
        """The values of a choice of at most two numbers or bools: they are linear in its index."""
        is_pair = self.is_indexed and len(self.labels) <= 2
        if is_pair and all(type(k) in (bool, int, float) and abs(k) < 2**53 for k in self.labels):
            return float(self.labels[0]), float(self.labels[-1])
        return None

    @cached_property
    def _object_index(self) -> ObjectIndex:
        return ObjectIndex(self.objects)

    @cached_property
    def _label_index(self) -> ObjectIndex:
        return ObjectIndex(self.labels)

    @property
    def is_anonymous(self) -> bool:
        """Whether a label could as well stand for another object."""
        return any(
            label is not value and isinstance(label, str) and _ANONYMOUS.search(label)
            for label, value in zip(self.labels, self.objects, strict=True)
        )

    @property
    def listed(self) -> Floats | None:
        """Its numbers, if they are neither a range nor all the integers of one."""
        if self.step > 1 and not self.log:
            return np.arange(self.low, self.high + 1, self.step)
        return self.numbers

    def value(self, number: float) -> Any:
        if self.numbers is not None:
            return self.objects[int(self.numbers.searchsorted(number))]
        if self.objects:
            return self.objects[int(number)]
        return int(number) if self.step else number

    def column(self, numbers: Floats) -> Any:
        """`value` for many."""
        if not self.objects:
            return numbers.astype(int) if self.step else numbers
        values = [self.value(number) for number in numbers.tolist()]
        if self.numbers is not None:
            return np.array(values, int if self.description()["integer"] else float)
        return np.fromiter(values, object, len(values))

    def number(self, value: Any, source: str, is_label: bool = False) -> float:
        """The inverse of `value`. `source` says in an error where the value came from."""
        complaint = f"{source} holds {value!r:.80} for variable {self.name}"
        if self.objects:
            index = (self._label_index if is_label else self._object_index).find(value)
            if index is None:
                raise OutsideSpace(f"{complaint}, which is not one of its values")
            return index if self.numbers is None else self.numbers[index]
        if not _is_number(value) or math.isnan(value):
            raise ValueError(f"{complaint}, which takes numbers")
        if self.step and isinstance(value, float) and math.isfinite(value):
            value = onto_list(np.rint([value]), value)
        value = onto_range(self.low, self.high, value if self.step else float(value))
        if not (self.low <= value <= self.high and math.isfinite(value)):
            raise OutsideSpace(f"{complaint}, whose range is {self.low:g} to {self.high:g}")
        if self.step and (value - self.low) % self.step:
            raise OutsideSpace(f"{complaint}, which goes from {self.low:g} in steps of {self.step}")
        return float(value)

    def description(self) -> dict[str, Any]:
        """For a journal, so that it can be read without the problem."""
        if self.is_indexed:
            return {"name": self.name, "labels": list(self.labels)}
        is_whole = all(isinstance(k, int) for k in self.labels) if self.objects else self.step > 0
        return {"name": self.name, "integer": is_whole, "log": self.log}


def read_axis(name: object, variable: object) -> Axis:
    if not isinstance(name, str):
        raise TypeError(f"a variable's name must be a string, not {name!r:.80}")
    if isinstance(variable, Choice):
        return _read_choice(name, variable)
    if not isinstance(variable, Real | Integer):
        raise TypeError(
            f"variable {name} must be an expmip.Real, Integer or Choice, not {variable!r:.80}"
        )
    low, high = variable.low, variable.high
    if not (_is_number(low) and _is_number(high) and low <= high):
        raise ValueError(f"variable {name} needs numbers with low <= high, not {low!r}, {high!r}")
    if variable.log and not 0 < low <= high < math.inf:
        raise ValueError(f"variable {name} has log=True, so its range must be positive and finite")
    if isinstance(variable, Real):
        return Axis(name, float(low), float(high), log=bool(variable.log))
    return _read_integer(name, variable)


def _read_integer(name: str, variable: Integer) -> Axis:
    low, high, step = variable.low, variable.high, variable.step
    if not all(_is_number(k) and abs(k) < 2**53 and k % 1 == 0 for k in (low, high, step)):
        raise ValueError(f"variable {name} needs whole numbers below 2**53, not {variable}")
    if step < 1:
        raise ValueError(f"variable {name} needs a positive step, not {step}")
    low, step = int(low), int(step)
    steps = (int(high) - low) // step
    if variable.log and high > _LARGEST_LOG_INTEGER:
        raise ValueError(f"variable {name} has log=True, so it must end by 1e12. Make it a Real")
    if step > 1 and not variable.log and steps >= _MOST_VALUES:
        raise ValueError(
            f"variable {name} has a step, so it may have {_MOST_VALUES:,} values at most. Make it "
            f"Integer(0, {steps}), and multiply in your function"
        )
    return Axis(name, float(low), float(low + steps * step), step, bool(variable.log))


def _read_choice(name: str, choice: Choice) -> Axis:
    if isinstance(choice.values, str | bytes) or not np.iterable(choice.values):
        raise TypeError(f"variable {name} needs a list of values, not {choice.values!r:.80}")
    if choice.ordered and isinstance(choice.values, set | frozenset):
        raise TypeError(f"variable {name} is ordered, so its values cannot be a set")
    objects = list(choice.values)
    if not 0 < len(objects) <= _MOST_VALUES:
        raise ValueError(f"variable {name} needs 1 to {_MOST_VALUES:,} values, not {len(objects)}")
    if (inner := _variable_within([objects, choice.values])) is not None:
        raise TypeError(
            f"the values of variable {name} hold {inner!r:.80}, which would not be searched. Give "
            "that variable a name of its own, and let your function ignore it where it has no use"
        )
    labels = _labels(name, objects)
    are_numbers = all(type(k) in (int, float) and abs(k) < 2**53 for k in labels)
    gaps = np.diff(labels) if are_numbers else np.zeros(1)
    stand_for_themselves = choice.ordered and ((gaps > 0).all() or (gaps < 0).all())
    if stand_for_themselves or not choice.ordered:
        # So the order in which they were listed changes nothing, not even by luck.
        order = sorted(
            range(len(labels)), key=lambda k: labels[k] if are_numbers else repr(labels[k])
        )
        objects, labels = [objects[k] for k in order], [labels[k] for k in order]
    if stand_for_themselves:
        listed = np.array(labels, float) + 0.0
        return Axis(name, listed[0], listed[-1], objects=objects, labels=labels, numbers=listed)
    return Axis(name, 0, len(objects) - 1, 1, False, objects, labels, None, bool(choice.ordered))


def _variable_within(objects: list[Any]) -> Real | Integer | Choice | None:
    """One that lies at any depth in these containers and records."""
    waiting, entered = list(objects), {}
    while waiting:
        each = waiting.pop()
        if isinstance(each, Real | Integer | Choice):
            return each
        if isinstance(each, str | numbers.Number) or id(each) in entered:
            continue
        entered[id(each)] = each  # or a later object could take its id
        if isinstance(each, Mapping):
            waiting += each.values()
        elif isinstance(each, list | tuple | set | frozenset):
            waiting += each
        elif isinstance(each, np.ndarray) and each.dtype == object:
            waiting += list(each.flat)
        elif isinstance(each, partial):
            waiting += each.args, each.keywords
        elif is_dataclass(each):
            waiting += [getattr(each, field, None) for field in each.__dataclass_fields__]
        elif not isinstance(each, type | ModuleType):  # but not on through other objects
            waiting += [
                k for k in getattr(each, "__dict__", {}).values() if isinstance(k, _HOLDERS)
            ]
    return None


def _labels(name: str, objects: Sequence[Any]) -> list[Any]:
    """Distinct, the same in another process, and fit for JSON."""
    labels, seen = [], Counter[str]()
    for value in objects:
        label = value.item() if isinstance(value, np.generic) else value
        is_plain = type(label) in (type(None), bool, int, str) or (
            type(label) is float and math.isfinite(label)
        )
        if not is_plain:
            shown = sorted(map(repr, value)) if isinstance(value, Set) else value
            label = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(shown))
        seen[key := repr(label)] += 1
        if seen[key] > 1 and (is_plain or isinstance(value, tuple)):
            raise ValueError(f"variable {name} lists {value!r:.80} twice")
        labels.append(label if seen[key] == 1 else f"{label} #{seen[key]}")
    return labels


def has_twins(labels: Sequence[Any]) -> bool:
    """Whether two of the objects have the same repr, so that only their order tells them apart."""
    texts = {label for label in labels if isinstance(label, str)}
    return any(f"{text} #2" in texts and text.endswith((">", ")", "]", "}")) for text in texts)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not (isinstance(value, int) and abs(value) > 1e308)
