"""Pickles an exception so that it keeps its class, its text and each attribute that can travel.

Plain pickling calls ``type(error)(*error.args)``, which few classes with an `__init__` survive.
"""

import contextlib
import io
import pickle
import sys
from dataclasses import dataclass
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType
from typing import Any

# The exceptions around the value in hand, to which it may refer.
_Holders = tuple[BaseException | None, ...]

_ARGS: Any = vars(BaseException)["args"]  # a subclass may hide it


def dumps(value: object, holders: _Holders = (), plainly: bool = False) -> bytes:
    """With `plainly`, the value is an exception that is left to its own `__reduce__`."""
    _Pickler(file := io.BytesIO(), holders, value if plainly else None).dump(value)
    return file.getvalue()


def loads(pickled: bytes, holders: _Holders = ()) -> Any:
    return _Unpickler(io.BytesIO(pickled), holders).load()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, holders: _Holders, plain: object) -> None:
        super().__init__(file)
        self._holders, self._plain = holders, plain

    def persistent_id(self, value: Any) -> "int | _Error | _Definition | None":
        if isinstance(value, BaseException) and value is not self._plain:
            places = [k for k, holder in enumerate(self._holders) if holder is value]
            return places[0] if places else _Error.of(value, (*self._holders, value))
        if isinstance(value, type | FunctionType) and not _pickled_by("pickle", value):
            return _Definition(
                value.__module__, value.__qualname__, _pickled_by("cloudpickle", value)
            )
        return None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, holders: _Holders) -> None:
        super().__init__(file)
        self._holders = holders

    def persistent_load(self, reference: "int | _Error | _Definition") -> Any:
        if isinstance(reference, int):
            return self._holders[reference]
        return reference.load(self._holders) if isinstance(reference, _Error) else reference.load()


def _pickled_by(module: str, value: object) -> bytes:
    with contextlib.suppress(Exception):
        return sys.modules[module].dumps(value)
    return b""


@dataclass(frozen=True)
class _Definition:
    """Dask and loky give a worker copies of a script's classes and functions, unknown to pickle."""

    module: str
    name: str
    copy: bytes

    def load(self) -> Any:
        # cloudpickle finds the original of a nested class too, but overwrites its methods.
        named = getattr(sys.modules.get(self.module), self.name, None)
        return named if isinstance(named, type | FunctionType) else pickle.loads(self.copy)


@dataclass(frozen=True, repr=False)
class _Part:
    """A value that an exception holds. If it cannot travel, this stands in and prints as it did."""

    pickled: bytes
    shown: str = "<lost>"
    text: str = "<lost>"

    @classmethod
    def of(cls, value: object, holders: _Holders) -> "_Part":
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = dumps(value, holders)
        with contextlib.suppress(Exception):
            return cls(pickled, repr(value), str(value))
        return cls(pickled)

    def load(self, holders: _Holders) -> Any:
        with contextlib.suppress(Exception):
            return loads(self.pickled, holders)
        return _Part(b"", self.shown, self.text)

    def __repr__(self) -> str:
        return self.shown

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class _Error:
    kind: type[BaseException]
    own_pickle: bytes
    group: bytes  # what `__new__` needs, which is nothing but for an exception group
    args: list[_Part]
    slots: dict[str, _Part]
    attributes: dict[str, _Part]

    @classmethod
    def of(cls, error: Any, holders: _Holders) -> "_Error":
        is_group = any(base.__name__ == "BaseExceptionGroup" for base in type(error).__mro__)
        slots = {}
        for name, slot in _slots(type(error)).items():
            with contextlib.suppress(AttributeError):
                # A built-in slot that is empty reads as None, but would print otherwise if set so.
                value = slot.__get__(error)
                if value is not None or slot.__objclass__.__module__ != "builtins":
                    slots[name] = _Part.of(value, holders)
        return cls(
            type(error),
            _own_pickle(error, holders),
            dumps((error.message, error.exceptions) if is_group else (), holders),
            [_Part.of(value, holders) for value in _ARGS.__get__(error)],
            slots,
            {name: _Part.of(value, holders) for name, value in vars(error).items()},
        )

    def load(self, outer: _Holders) -> BaseException:
        if self.own_pickle:
            error = loads(self.own_pickle, (*outer, None))
        else:
            error = _blank(self.kind, loads(self.group, (*outer, None)))
        holders = (*outer, error)
        if not self.own_pickle:
            _ARGS.__set__(error, [part.load(holders) for part in self.args])
            held = self.attributes | self.slots  # cloudpickle's copy of a class has no slots
            for name, slot in _slots(self.kind).items():
                with contextlib.suppress(
                    KeyError, AttributeError, TypeError
                ):  # empty, or read-only
                    slot.__set__(error, held[name].load(holders))
        for name, part in self.attributes.items():
            value = part.load(holders)
            if not (isinstance(value, _Part) and name in vars(error)):
                vars(error)[name] = value
        return error


def _own_pickle(error: BaseException, holders: _Holders) -> bytes:
    """By the class's own way of pickling, if it has one that gives the same error back."""
    bases = [base for base in type(error).__mro__ if base.__module__ != "builtins"]
    if any(vars(base).keys() & {"__reduce__", "__reduce_ex__", "__setstate__"} for base in bases):
        with contextlib.suppress(Exception):
            pickled = dumps(error, holders, plainly=True)
            copy = loads(pickled, holders)
            if type(copy) is type(error) and str(copy) == str(error):
                return pickled
    return b""


def _slots(kind: type) -> dict[str, Any]:
    """Such as `OSError.errno`. `AttributeError.obj` may be all of the user's data, and stays."""
    return {
        name: slot
        for base in reversed(kind.__mro__)
        for name, slot in vars(base).items()
        if isinstance(slot, MemberDescriptorType)
        and not name.startswith("__")
        and (base, name) != (AttributeError, "obj")
    }


def _blank(kind: type, arguments: tuple) -> Any:
    """An instance, made by none of the class's Python code."""
    base: Any = kind
    while not isinstance(vars(base).get("__new__"), BuiltinFunctionType):
        base = base.__base__
    return base.__new__(kind, *arguments)
