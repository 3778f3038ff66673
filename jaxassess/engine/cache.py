"""`compiled`: `jit`, with programs kept on disk between processes.

A program is stored under a digest of its traced code, which cannot be stale. A call that involves
only our own code is also indexed by its arguments and our source, which saves tracing too.
"""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxassess.engine import store
from jaxassess.engine.fingerprint import digest, fingerprint, machine_digest, source_digest

_CPU_OPTIONS = {"xla_cpu_multi_thread_eigen": False}  # our matrices are too small to share out
_MOST_PROGRAMS = 128
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)


class _Hole(NamedTuple):
    """Where an array goes."""

    shape: tuple[int, ...]
    dtype: str


class _Program(NamedTuple):
    run: Callable
    result: Any  # the pytree that it returns, with holes
    source: Any  # kept alive, so that the identities in its key are not reused


_programs: OrderedDict[str, _Program] = OrderedDict()
_executables: OrderedDict[str, Callable] = OrderedDict()


def compiled(function: Callable) -> Callable:
    """Like `equinox.filter_jit`: arrays are traced, and all other arguments are static."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arrays, arguments = hollow((args, kwargs))
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return function(*args, **kwargs)
        if any(isinstance(a, jax.Array) and a.devices() != {jax.devices()[0]} for a in arrays):
            return eqx.filter_jit(function)(*args, **kwargs)
        settings = [jax.config.values[name] for name in _SETTINGS]
        mark = fingerprint((function, arguments, settings))
        index = digest(mark.digest, source_digest(), machine_digest()) if mark.portable else None
        program = recall(_programs, mark.digest, lambda: _build(function, arguments, arrays, index))
        return _fill(program.result, program.run(*arrays))

    return call


def hollow(tree: Any) -> tuple[list[Any], Any]:
    """The arrays in `tree`, and a copy with holes in their place."""
    leaves, structure = jax.tree.flatten(tree)
    holes = [_Hole(x.shape, str(x.dtype)) if eqx.is_array(x) else x for x in leaves]
    return [x for x in leaves if eqx.is_array(x)], jax.tree.unflatten(structure, holes)


def _fill(shell: Any, arrays: Any) -> Any:
    def is_hole(leaf: Any) -> bool:
        return isinstance(leaf, _Hole)

    supply = iter(arrays)
    return jax.tree.map(lambda x: next(supply) if is_hole(x) else x, shell, is_leaf=is_hole)


def recall(memory: OrderedDict, key: str, make: Callable[[], Any]) -> Any:
    """`memory[key]`, made if need be. The entry longest unused gives way."""
    memory[key] = value = memory.pop(key, None) or make()
    if len(memory) > _MOST_PROGRAMS:
        memory.popitem(last=False)
    return value


def _build(function: Callable, arguments: Any, arrays: list[Any], index: str | None) -> _Program:
    source = (function, arguments)
    if index and (entry := store.load(index)) and (run := _load(entry[0])):
        return _Program(run, entry[1], source)

    results = []

    def flat(*arrays: Any) -> list[Any]:
        args, kwargs = _fill(arguments, arrays)
        outputs, result = hollow(function(*args, **kwargs))
        results.append(result)
        return outputs

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    lowered = jax.jit(flat, keep_unused=True).lower(*shapes)  # so that the text names them all
    text = lowered.as_text()
    if "callback" in text:  # it points into this process
        return _Program(lowered.compile(), results[0], source)
    key = digest(text, repr(_CPU_OPTIONS), machine_digest())
    run = recall(_executables, key, lambda: _load(key) or _compile(lowered, key, "lapack" in text))
    if index:
        store.save(index, (key, results[0]))
    return _Program(run, results[0], source)


def _compile(lowered: Any, key: str, uses_lapack: bool) -> Callable:
    executable = lowered.compile(_CPU_OPTIONS if jax.default_backend() == "cpu" else None)
    if store.folder() is not None:
        # Not every back end can write its programs.
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            store.save(key, (serialize_executable.serialize(executable), uses_lapack))
    return executable


def _load(key: str) -> Callable | None:
    if (entry := store.load(key)) is None:
        return None
    try:
        if entry[1]:
            # JAX binds LAPACK while lowering a call of it; a loaded program would crash without.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        devices = jax.devices()[:1]
        return serialize_executable.deserialize_and_load(*entry[0], execution_devices=devices)
    except Exception:
        return None
