"""Pickles functions for a new Python, so that they read there what they would in a fork.

The script's functions travel by value, with the globals that they use. The user's other modules
are imported, and their variables are then set as they stand here. So is the script, but only if
it holds something that cannot be pickled.

Each variable has a pickle of its own, so that one may fail alone. An object that an earlier pickle
holds is named by its place in that pickle's memo, and so stays one object.
"""

import ast
import contextlib
import dis
import functools
import gc
import importlib
import inspect
import io
import operator
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

_SCRIPT = "__main__"
_Cached = type(functools.cache(int))
_Code = FunctionType | _Cached | staticmethod | classmethod
_Address = tuple[Any, ...]  # a module's name, and the attributes or keys that lead on from it
_Place = tuple[_Address, int]  # a variable, and an index in the memo of its pickle
_NEVER_SHARED = str | bytes | tuple | type | ModuleType | BuiltinFunctionType | np.dtype


def dumps(value: object) -> tuple[bytes, list[str] | None]:
    """The pickle, and the globals that only an import of the script can make, if it needs one."""
    with contextlib.suppress(Exception), _running_modules_by_value():
        return _Packer(set()).pack(value), None
    defined, assigned, read = _names_in_script()
    packer = _Packer(defined - assigned)
    with _running_modules_by_value():
        pickled = packer.pack(value)
    left = {name for module, name, *_ in packer.left if module == _SCRIPT} & read
    if left & assigned:
        raise pickle.PicklingError("an import of the script would not make what it needs")
    return pickled, sorted(left)


def shared_variables(copied: Container[int]) -> Iterator[str]:
    """The user's modules' variables with these ids: sentinels, and what their functions name."""
    for name, module in sys.modules.copy().items():
        if module is not sys.modules[_SCRIPT] and _is_users(name):
            members = dict(_members(module))
            classes = [value for value in members.values() if isinstance(value, type)]
            held = [*members.values(), *(v for kind in classes for v in vars(kind).values())]
            named = {n for f in held if isinstance(f, FunctionType) for n in f.__code__.co_names}
            for key, value in members.items():
                may_change = not (callable(value) or isinstance(value, _NEVER_SHARED))
                if id(value) in copied and may_change and (key in named or type(value) is object):
                    yield f"{name}.{key}"


def has_own_pickling(kind: type) -> bool:
    """Whether a class says how it is copied, perhaps to give each worker its own connections."""
    hooks = {"__getstate__", "__setstate__", "__reduce__", "__reduce_ex__"}
    plain_data = {"expmip", "expcore", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
    owners = [base.__module__ for base in kind.__mro__ if hooks & vars(base).keys()]
    return any(_is_users(name) or name.partition(".")[0] not in plain_data for name in owners)


@contextlib.contextmanager
def _running_modules_by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as restore:
        for name, module in sys.modules.copy().items():
            if _is_running(module) and name not in registered and _is_users(name):
                cloudpickle.register_pickle_by_value(module)
                restore.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _is_running(module: object) -> bool:
    """Whether its import has not ended. It may be what started the run, and would do so again."""
    spec = inspect.getattr_static(module, "__spec__", None)  # which wakes no lazy module
    return getattr(spec, "_initializing", False)


def _names_in_script() -> tuple[set[str], set[str], set[str]]:
    """Its globals, those assigned under its guard, and the names that its functions mention."""
    script = sys.modules[_SCRIPT]
    path = Path(script.__file__ or "")
    tree = ast.parse(path.read_bytes())
    guards = [s for s in tree.body if isinstance(s, ast.If) and "__name__" in ast.dump(s.test)]
    if not guards or path.stem == _SCRIPT:
        raise pickle.PicklingError("the script cannot be imported without running it")
    assigned, read = set(), set()
    for guard in guards:
        steps = dis.get_instructions(compile(ast.Module(guard.body, []), path, "exec"))
        assigned |= {step.argval for step in steps if step.opname == "STORE_NAME"}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            read |= {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
    return set(vars(script)), assigned, read


class _Packer:
    """Pickles a value together with the variables of the user's modules that it leads to."""

    def __init__(self, imported: set[str]) -> None:
        self.imported = imported  # the script's names that go by name
        self.left: list[_Address] = []  # variables that stay as an import makes them
        self.places: dict[int, _Place] = {}  # by id
        self.objects: dict[_Place, object] = {}
        self.namespaces: dict[int, object] = {}  # the globals of functions that go by value
        self._packages = {_SCRIPT} if imported else set()
        self._variables: dict[_Address, bytes] = {}
        self._seen: set[int] = set()

    def pack(self, value: object) -> bytes:
        self.dumps(value)  # to find the modules
        while modules := self._new_modules():
            for name, module in modules.items():
                self._collect(module, (name,))
        parts = _library_settings(), self._variables, self.left, self.dumps(value)[0]
        return pickle.dumps(_Call(_unpack, *parts))

    def dumps(self, value: object) -> tuple[bytes, dict[int, object]]:
        """The pickle and its memo."""
        (pickler := _Pickler(file := io.BytesIO(), self)).dump(value)
        return file.getvalue(), dict(pickler.memo.copy().values())

    def loads(self, pickled: bytes) -> tuple[object, dict[int, object]]:
        unpickler: Any = _Unpickler(io.BytesIO(pickled))
        unpickler.objects = self.objects
        return unpickler.load(), unpickler.memo.copy()

    def share(self, address: _Address, memo: dict[int, object]) -> None:
        for index, value in memo.items():
            self.objects[address, index] = value
            if not isinstance(value, _NEVER_SHARED | _Call) and not _is_importable(value):
                self.places[id(value)] = address, index

    def note(self, value: Any, is_imported: bool = True) -> None:
        """Remember the package that it is imported from, and those that a function may import."""
        names = list(value.__code__.co_names) if isinstance(value, FunctionType) else []
        if is_imported:
            names.append(value.__name__ if isinstance(value, ModuleType) else value.__module__)
        self._packages |= {str(name).partition(".")[0] for name in names} - {_SCRIPT}

    def _new_modules(self) -> dict[str, ModuleType]:
        return {
            name: module
            for name, module in sys.modules.copy().items()
            if name.partition(".")[0] in self._packages
            and id(module) not in self._seen
            and _is_users(name)
            and not _is_running(module)
        }

    def _collect(self, holder: object, address: _Address) -> None:
        self._seen.add(id(holder))
        for key, value in _members(holder):
            try:
                self._keep(value, (*address, key), isinstance(holder, type))
                is_whole = not isinstance(value, type | _Code)  # a name says nothing of members
            except Exception:
                is_whole = not any(_members(value))
                if is_whole or isinstance(value, _Code):
                    self.left.append((*address, key))
            if not is_whole and id(value) not in self._seen:
                self._collect(value, (*address, key))

    def _keep(self, value: Any, address: _Address, is_in_class: bool) -> None:
        is_defined_here = address[0] != _SCRIPT or address[1] in self.imported
        is_code = hasattr(value, "__wrapped__") or (is_in_class and hasattr(value, "__get__"))
        if is_defined_here and (is_code or address[-1] == "__wrapped__"):  # a copy has no cache
            self.note(getattr(value, "__wrapped__", value))
        elif not isinstance(value, np.memmap):  # which may be larger than the memory
            self._variables[address], memo = self.dumps(value)
            self.share(address, memo)


class _Unpickler(pickle.Unpickler):
    objects: dict[_Place, object]

    def persistent_load(self, place: _Place) -> object:
        return self.objects[place]


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, packer: _Packer) -> None:
        super().__init__(file)
        self._packer, self.globals_ref = packer, packer.namespaces

    def persistent_id(self, value: object) -> _Place | None:
        return self._packer.places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        reduced = self._reduced(value)
        if isinstance(value, ModuleType | type | FunctionType | _Cached):
            self._packer.note(value, is_imported=reduced is NotImplemented)
        return reduced

    def _reduced(self, value: Any) -> Any:
        module = getattr(value, "__module__", "") if callable(value) else ""
        name = getattr(value, "__qualname__", "") if module else ""
        is_imported = module == _SCRIPT and name.partition(".")[0] in self._packer.imported
        if is_imported and _in_script(name) is value:
            return _in_script, (name,)
        if module == _SCRIPT or _is_running(sys.modules.get(module)):
            if isinstance(value, _Cached):
                return _cached, (value.__wrapped__, value.cache_parameters())
            if not isinstance(value, type | FunctionType) and _goes_by_name(value):
                raise pickle.PicklingError(f"{name} can be pickled only by its name")
        elif isinstance(value, FunctionType) and _is_users(module):
            home = sys.modules[module]
            if vars(home) is value.__globals__:  # a closure must not get a copy of them
                self.globals_ref.setdefault(id(vars(home)), _Call(vars, home))
        return _library_sentinel(value) or super().reducer_override(value)


def _library_sentinel(value: object) -> tuple | None:
    """How to import it, if it is a bare `object()` of an installed module."""
    if type(value) is not object:
        return None
    for name, module in sys.modules.copy().items():
        if type(module) is not ModuleType:
            continue
        for key, held in list(vars(module).items()):
            if held is value and not _is_users(name):
                return getattr, (module, key)
    return None


def _is_importable(value: object) -> bool:
    if not isinstance(value, FunctionType) or value.__module__ == _SCRIPT:
        return False
    module = sys.modules.get(value.__module__)
    return not _is_running(module) and getattr(module, value.__name__, None) is value


def _goes_by_name(value: object) -> bool:
    with contextlib.suppress(Exception):
        return isinstance(value.__reduce_ex__(pickle.HIGHEST_PROTOCOL), str)
    return False


def _in_script(name: str) -> object:
    with contextlib.suppress(AttributeError):
        return operator.attrgetter(name)(sys.modules[_SCRIPT])
    return None


def _cached(function: Callable[..., object], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _is_users(module: str) -> bool:
    """Whether it is neither installed, nor Python's, nor ours."""
    if module in (_SCRIPT, sys.modules[_SCRIPT].__name__):  # a worker gives it another name
        return True
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or ""
    if package == "expmip" or package in sys.stdlib_module_names or not file.endswith(".py"):
        return False
    depth = module.count(".") + file.endswith("__init__.py")
    return not _holds_libraries(os.path.normpath(os.path.join(file, *[".."] * (depth + 1))))


@functools.cache
def _holds_libraries(folder: str) -> bool:
    return folder.endswith("-packages") or any(Path(folder).glob("*.dist-info"))


def _members(holder: Any) -> Iterator[tuple[Any, Any]]:
    """Of a dict, a list, or the user's module, class, instance or function. All else is whole."""
    kind = holder if isinstance(holder, type) else type(holder)
    if type(holder) in (dict, list):
        yield from list(holder.items() if isinstance(holder, dict) else enumerate(holder))
    elif isinstance(holder, _Code):
        if hasattr(holder, "__wrapped__"):
            yield "__wrapped__", holder.__wrapped__
        if isinstance(holder, FunctionType) and _is_users(holder.__globals__.get("__name__", "")):
            for name in "__defaults__", "__kwdefaults__":
                if defaults := getattr(holder, name):
                    yield name, defaults
            for index, cell in enumerate(holder.__closure__ or ()):
                with contextlib.suppress(ValueError):  # it is empty
                    yield index, cell.cell_contents
    elif isinstance(holder, ModuleType | SimpleNamespace) or _is_users(kind.__module__):
        for name, value in list(getattr(holder, "__dict__", {}).items()):
            is_method = holder is kind and isinstance(value, FunctionType)
            if is_method or not name.startswith(("__", "_abc_impl")):
                yield name, value


class _Call:
    """Loads as the result of a call."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple:
        return self._call


def _library_settings() -> tuple[dict[str, Any], bool, Any]:
    """Those that change a result, and that scripts often make at their top."""
    jax, torch = sys.modules.get("jax"), sys.modules.get("torch")
    is_torch_changed = torch and torch.get_default_dtype() != torch.float32
    return (
        {kind: action for kind, action in np.geterr().items() if action not in ("call", "log")},
        bool(jax and jax.config.jax_enable_x64),
        torch.get_default_dtype() if torch and is_torch_changed else None,
    )


def _unpack(
    settings: tuple, variables: dict[_Address, bytes], left: list[_Address], pickled: bytes
) -> object:
    numpy_errors, is_jax_double, torch_type = settings
    np.seterr(**numpy_errors)
    if is_jax_double:
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    if torch_type is not None:
        importlib.import_module("torch").set_default_dtype(torch_type)
    packer, replaced, stale = _Packer(set()), dict[int, object](), []
    for address, value in variables.items():
        try:
            replaced |= {id(old): old for old in _assign(address, value, packer)}
        except Exception:  # the functions may have no use for it
            if address[0] in sys.modules:
                stale.append(address)
    if outdated := replaced.keys() - packer.places.keys():
        stale += [address for address in left if _holds_any(address, outdated)]
    for address in stale:
        warnings.warn(
            f"{'.'.join(map(str, address))} cannot be pickled and loaded, so a worker may miss "
            "what has changed in it since its import. To be sure, make it inside the function",
            RuntimeWarning,
            stacklevel=1,
        )
    _update_script({name for module, name, *_ in variables if module == _SCRIPT})
    return packer.loads(pickled)[0]


def _update_script(names: set[str]) -> None:
    """In a worker, the script's module holds only a copy of the globals that its functions read."""
    if not names:
        return
    script = vars(sys.modules[_SCRIPT])
    for found in gc.get_objects():
        if type(found) is FunctionType and found.__globals__.get("__name__") == script["__name__"]:
            found.__globals__.update({name: script[name] for name in names & script.keys()})


def _find(address: _Address) -> Any:
    found = importlib.import_module(address[0])
    for key in address[1:]:
        found = dict(_members(found))[key]
    return found


def _assign(address: _Address, pickled: bytes, packer: _Packer) -> list[object]:
    """Returns the objects that are replaced, if they are of a kind that can change."""
    holder, last = _find(address[:-1]), address[-1]
    if isinstance(holder, FunctionType) and isinstance(last, int):
        holder, last = (holder.__closure__ or ())[last], "cell_contents"
    is_container = type(holder) in (dict, list)
    own, old = b"", dict[int, object]()
    with contextlib.suppress(Exception):
        own, old = packer.dumps((operator.getitem if is_container else getattr)(holder, last))
    if own == pickled:  # what has not changed stays, as other objects may hold it
        packer.share(address, old)
        return []
    value, memo = packer.loads(pickled)
    packer.share(address, memo)
    (operator.setitem if is_container else setattr)(holder, last, value)
    return [v for v in old.values() if not callable(v) and not isinstance(v, _NEVER_SHARED)]


def _holds_any(address: _Address, ids: set[int]) -> bool:
    """Whether it leads to one of those objects, other than through a module or a class."""
    seen = {
        id(vars(module)) for module in sys.modules.copy().values() if type(module) is ModuleType
    }
    with contextlib.suppress(Exception):
        found = [_find(address)]
        while found and seen.isdisjoint(ids):
            fresh = {id(v): v for v in found if id(v) not in seen and not isinstance(v, type)}
            seen |= fresh.keys()
            found = gc.get_referents(*fresh.values())
    return not seen.isdisjoint(ids)
