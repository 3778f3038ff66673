"""Say in one string what a compiled program depends on."""

import dataclasses
import functools
import hashlib
import importlib
import os
import pkgutil
import platform
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import equinox
import jax
import jaxlib
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine.program import aval_of

ARRAYS = (np.ndarray, np.generic, jax.Array)
_PACKAGE = __name__.partition(".")[0]
_COMMON = {type(None), bool, int, float, str, range}  # whose text tells their type
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)


class Fingerprint(NamedTuple):
    """`portable` is false if it names a user's code, which only this process can recognise."""

    digest: str
    portable: bool


@dataclasses.dataclass(frozen=True, repr=False)
class _Hole:
    """Where an array goes."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __repr__(self) -> str:
        return f"<{getattr(self.dtype, 'str', self.dtype)}{self.shape}>"


def arrays_in(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, ARRAYS)]  # type: ignore[misc]


def hollow(tree: PyTree) -> tuple[list[Array], PyTree]:
    """The arrays in `tree`, and a shell from which `fill` makes it again."""
    leaves, structure = jax.tree.flatten(tree)
    holes = [_Hole(x.shape, x.dtype) if isinstance(x, ARRAYS) else x for x in leaves]
    return arrays_in(leaves), (structure, holes)


def fill(shell: PyTree, arrays: Iterable[Array]) -> PyTree:
    (structure, holes), supply = shell, iter(arrays)
    return structure.unflatten([next(supply) if type(x) is _Hole else x for x in holes])


def digest(*parts: str | bytes) -> str:
    """A SHA-256 of the parts."""
    whole = hashlib.sha256()
    for part in parts:
        content = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        whole.update(len(content).to_bytes(8, "little") + content)
    return whole.hexdigest()


def constants_digest(program: ClosedJaxpr) -> str:
    """The arrays that a trace closes over, at any depth. Newer JAX omits them from lowered text."""
    seen: dict[int, str] = {}  # a function that is called in many places is one object

    def describe(item: object) -> str:
        if isinstance(item, tuple | list):
            return "".join(map(describe, item))
        if isinstance(item, ClosedJaxpr | Jaxpr) and id(item) not in seen:
            jaxpr, arrays = getattr(item, "jaxpr", item), [*getattr(item, "consts", ())]
            atoms = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
            arrays += [a.val for a in atoms if isinstance(a, Literal) and aval_of(a).shape]
            inner = describe([[*step.params.values()] for step in jaxpr.eqns])
            seen[id(item)] = digest(inner, *map(content, arrays))
        return seen.get(id(item), "")

    return describe(program)


def content(array: Array) -> bytes:
    """The bytes of an array, which may be one of random keys."""
    keys = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if keys else array).tobytes()


def fingerprint(root: object) -> Fingerprint:
    """Describe plain values by content, our own code by name, and anything else by identity.

    Whoever keeps a fingerprint that is not portable must keep `root` too, or an identity could
    pass to another object.
    """
    foreign: list[object] = []

    def describe(item: object) -> str:
        if type(item) in _COMMON or type(item) is _Hole:
            return repr(item)
        if isinstance(item, Fingerprint):
            foreign.extend([] if item.portable else [item])
            return item.digest
        if isinstance(item, list | tuple):
            kind = type(item).__name__ if type(item) in (list, tuple) else describe(type(item))
            return f"{kind}({','.join(map(describe, item))})"
        if isinstance(item, _PLAIN):
            return f"{type(item).__name__}:{item!r}"
        if isinstance(item, np.ndarray | jax.Array):
            return f"{item.dtype.str}{item.shape}{digest(np.asarray(item).tobytes())}"
        if isinstance(item, type | types.FunctionType) and _is_ours(item):
            return f"{item.__module__}.{item.__qualname__}"
        if isinstance(own := getattr(item, "fingerprint", None), Fingerprint):
            return describe(own)
        if isinstance(item, jax.tree_util.PyTreeDef):
            return describe((item.node_data(), item.children()))
        if isinstance(item, functools.partial):
            return "partial" + describe((item.func, item.args, item.keywords))
        if isinstance(item, types.MethodType):
            return "method" + describe((item.__func__, item.__self__))
        if isinstance(item, Mapping):
            return "mapping" + describe(list(item.items()))
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            fields = [(f.name, getattr(item, f.name, None)) for f in dataclasses.fields(item)]
            return describe((type(item), fields))
        foreign.append(item)
        return f"{type(item).__name__}@{id(item)}"

    return Fingerprint(digest(describe(root)), not foreign)


@functools.lru_cache(256)
def _is_ours(code: type | types.FunctionType) -> bool:
    """Whether this function or class is the library's own, and so its name says what it does."""
    home = str(code.__module__)
    if home == "builtins":  # which is also where `exec` puts a class
        return getattr(sys.modules[home], code.__name__, None) is code or code is type(None)
    found: object = sys.modules.get(home)
    for part in code.__qualname__.split("."):
        found = getattr(found, part, None)
    trusted = home.partition(".")[0] in (_PACKAGE, "equinox", "collections")
    return trusted and (found is code or getattr(found, "__wrapped__", None) is code)


def signature(tree: PyTree) -> tuple[object, ...] | None:
    """Quicker than the `fingerprint` of its shell, for this process alone. None if it has none."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [(x.shape, x.dtype) if isinstance(x, ARRAYS) else (type(x), x) for x in leaves]
    try:
        hash(found := (structure, *kinds))
    except TypeError:
        return None
    return found


def code_stamp() -> int:
    """A number that changes when any loaded function or class of the library is replaced."""
    modules = [vars(module) for module in _loaded_modules(len(sys.modules))]
    outer = _identities(modules)
    return hash((outer, _identities(_classes(outer))))


def _identities(namespaces: Iterable[Mapping[str, object]]) -> int:
    return hash(tuple(map(id, chain.from_iterable(own.values() for own in namespaces))))


@functools.lru_cache(1)
def _loaded_modules(count: int) -> list[types.ModuleType]:
    return [module for home, module in [*sys.modules.items()] if home.startswith(_PACKAGE)]


@functools.lru_cache(1)
def _classes(stamp: int) -> list[Mapping[str, object]]:
    return [
        vars(item)
        for module in _loaded_modules(len(sys.modules))
        for item in [*vars(module).values()]
        if issubclass(type(item), type) and item.__module__ == module.__name__
    ]


def engine_key(mark: Fingerprint) -> str | None:
    """The name on disk of what the engine makes from `mark`, if another process could use it."""
    return digest(mark.digest, engine_digest(), source_digest()) if mark.portable else None


def engine_digest() -> str:
    """The engine as it stands in memory, so that an edit or a patch of it misses the cache."""
    members = [item for module in _engine_modules() for item in vars(module).items()]
    return digest("\n".join(_described(members, set())))


@functools.cache
def _engine_modules() -> list[types.ModuleType]:
    found = pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}.")
    return [importlib.import_module(name) for name in sorted(module.name for module in found)]


def _described(items: Iterable[tuple[str, object]], seen: set[int]) -> Iterator[str]:
    for name, item in items:
        for wrapper in ("__wrapped__", "__func__", "func", "fget"):
            item = getattr(item, "__dict__", {}).get(wrapper, item)
        if isinstance(item, property):
            item = item.fget
        if isinstance(item, types.FunctionType):
            defaults = [value for value in item.__defaults__ or () if isinstance(value, _PLAIN)]
            yield f"{name}{defaults}{_code_digest(item.__code__)}"
        elif isinstance(item, type) and str(item.__module__).startswith(_PACKAGE):
            yield f"{name}:{item.__qualname__}"
            if id(item) not in seen:
                seen.add(id(item))
                yield from _described(vars(item).items(), seen)
        elif isinstance(item, int | float) and not name.startswith("__"):
            yield f"{name}={item!r}"


@functools.cache
def _code_digest(code: types.CodeType) -> str:
    def constant(item: object) -> str:
        if isinstance(item, types.CodeType):
            return _code_digest(item)
        return repr(sorted(map(repr, item)) if isinstance(item, frozenset) else item)

    return digest(code.co_code, *code.co_names, *map(constant, code.co_consts))


@functools.cache
def source_digest() -> str:
    """The engine's files, for the tables and settings that its functions read."""
    return digest(*(Path(str(module.__file__)).read_bytes() for module in _engine_modules()))


@functools.cache
def machine_digest(device: jax.Device) -> str:
    """The libraries, compiler flags and hardware that machine code depends on."""
    versions = [module.__version__ for module in (jax, jaxlib, equinox, np)]
    hardware = [device.client.platform_version, device.device_kind, str(device.id)]
    settings = [os.environ.get("XLA_FLAGS", ""), sys.version, platform.machine(), _processor()]
    return digest(*versions, *hardware, *settings)


def _processor() -> str:
    """The instruction sets, since a home folder may be shared by unlike machines."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.node()
