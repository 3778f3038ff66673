"""`compiled`: `jit`, with programs kept on disk between processes.

A program is stored under a digest of its traced code, which cannot be stale. JAX's own persistent
cache is a setting of the whole process, and so is the user's to make; where they have, it is used.
"""

import contextlib
import copyreg
import functools
import gc
import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jaxtyping import PyTree

from jaxassess.arrays import Array, namespace
from jaxassess.engine import store
from jaxassess.engine.compiler import (
    TIER,
    Options,
    device_for,
    options_for,
    require_float64,
)
from jaxassess.engine.fingerprint import (
    arrays_in,
    constants_digest,
    digest,
    engine_key,
    fill,
    fingerprint,
    hollow,
    machine_digest,
    signature,
)
from jaxassess.engine.tape import Tape, can_record, record

P = ParamSpec("P")
T = TypeVar("T")
Executable = Callable[..., Sequence[Array]]

_MOST_MAPS = 0.6  # as a share of the limit
_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision")

# JAX compares this marker by identity. With a copy of it, a loaded program's results would be of
# another type than all other arrays, and no loop would carry them.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class Compiled(NamedTuple):
    """One function for one set of shapes. A call passes on the arrays among its arguments."""

    run: Executable
    result: PyTree  # the shell of what it returns
    source: object  # kept alive, so that the identities in its key are not reused

    def __call__(self, *args: object) -> PyTree:
        return fill(self.result, self.run(*arrays_in(args)))


_shortcuts: OrderedDict[Hashable, Compiled] = OrderedDict()  # by JAX's own, quicker, comparison
_programs: OrderedDict[Hashable, Compiled] = OrderedDict()
_executables: OrderedDict[Hashable, Executable] = OrderedDict()


def compiled(function: Callable[P, T], optimised: bool = False) -> Callable[P, T]:
    """Like `equinox.filter_jit`: arrays are traced, and all other arguments are static.

    Long work asks for `optimised` code, which takes longer to make, and runs on a GPU if there is
    one. Anything else is compiled quickly, for the CPU.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = arrays_in((args, kwargs))
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return function(*args, **kwargs)
        require_float64()
        device = device_for(batch=optimised)
        if any(isinstance(array, jax.Array) and array.devices() != {device} for array in arrays):
            return eqx.filter_jit(function)(*args, **kwargs)
        return compile_for(function, (args, kwargs), optimised, device)(arrays)

    return call


def compiled_if_repeated(function: Callable[P, T], calls: int) -> Callable[P, T]:
    """For a function that runs in NumPy too. It is compiled after so many `calls` of one shape."""
    program = compiled(function, optimised=True)
    counts: OrderedDict[Hashable, Iterator[int]] = OrderedDict()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        shapes = namespace(*arrays_in((args, kwargs))) is np and signature((args, kwargs))
        if not shapes or next(recall(counts, shapes, itertools.count)) < calls:
            return function(*args, **kwargs)
        with jax.default_device(device_for(batch=False)):
            return jax.tree.map(np.array, program(*args, **kwargs))

    return call


def compile_for(
    function: Callable[..., object],
    arguments: tuple[tuple[object, ...], dict[str, object]],
    optimised: bool,
    device: jax.Device,
    data: int | None = None,
) -> Compiled:
    """`function` for positional and named `arguments` of these shapes.

    `data` marks one of the engine's kernels, and counts the leading arrays that seldom change. The
    fingerprints of its static arguments tell all that they do, so it can be found on disk without
    tracing it. Unless it is to be `optimised` it runs from a tape, if it can.
    """
    find = functools.partial(_find, function, arguments, optimised, device, data)
    if (shapes := signature(arguments)) is None:
        return find()
    return recall(_shortcuts, (function, shapes, _settings(), optimised, device), find)


def _find(
    function: Callable[..., object],
    arguments: tuple[tuple[object, ...], dict[str, object]],
    optimised: bool,
    device: jax.Device,
    data: int | None,
) -> Compiled:
    arrays, shell = hollow(arguments)
    mark = fingerprint(
        (function, shell, _settings(), options_for(device, optimised), machine_digest(device))
    )

    def build() -> Compiled:
        _make_room()
        index = None if data is None else engine_key(mark)
        if entry := store.load(index):
            tape, keys, result = entry
            runs = [run for key in keys if (run := _executables.get(key) or _load(key, device))]
            if len(runs) == len(keys):
                return Compiled(_joined(tape, runs), result, (function, shell))
        results = []

        def flat(*arrays: jax.Array) -> PyTree:
            args, kwargs = fill(shell, arrays)
            outputs, result = hollow(function(*args, **kwargs))
            results.append(result)
            return outputs

        traced = _traced(flat, arrays, optimised, device)
        tape, parts = None, [(traced, optimised)]
        quick = not optimised and device.platform == "cpu"
        if data is not None and quick and can_record(traced.jaxpr):
            tape, pieces = record(traced.jaxpr, data)
            parts = [(_traced(piece, piece.shapes, False, device), piece.tight) for piece in pieces]
        found = [_executable(*part, device) for part in parts]
        if all(keys := [key for key, _ in found]):
            store.save(index, (tape, keys, results[0]))
        return Compiled(_joined(tape, [run for _, run in found]), results[0], (function, shell))

    return recall(_programs, mark.digest, build)


def _joined(tape: Tape | None, runs: Sequence[Executable]) -> Executable:
    return runs[0] if tape is None else functools.partial(tape, *runs)


def _traced(
    function: Callable[..., object],
    arrays: Sequence[Array | jax.ShapeDtypeStruct],
    optimised: bool,
    device: jax.Device,
) -> jax.stages.Traced:
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    token = TIER.set("optimised" if optimised else "quick")
    try:
        with jax.default_device(device):
            return jax.jit(function, keep_unused=True).trace(*shapes)  # so the text names them all
    finally:
        TIER.reset(token)


def _executable(
    traced: jax.stages.Traced, optimised: bool, device: jax.Device
) -> tuple[str | None, Executable]:
    """With its key on disk, if it can have one."""
    options = options_for(device, optimised)
    with jax.default_device(device):
        lowered = traced.lower()
    text = lowered.as_text()
    if "callback" in text:  # it points into this process
        return None, lowered.compile(options)  # type: ignore[arg-type]
    key = digest(text, constants_digest(traced.jaxpr), repr(options), machine_digest(device))
    make = functools.partial(_compile, lowered, options, key, "lapack" in text)
    return key, recall(_executables, key, lambda: _load(key, device) or make())


def recall(
    memory: OrderedDict[Hashable, T], key: Hashable, make: Callable[[], T], most: int = 128
) -> T:
    """`memory[key]`, made if need be. The entry longest unused gives way."""
    found = memory.pop(key, None)
    memory[key] = value = make() if found is None else found
    if len(memory) > most:
        memory.popitem(last=False)
    return value


def _make_room() -> None:
    """A loaded program takes hundreds of memory maps, and XLA fails once Linux allows no more.

    Ours go first, since they come back from disk. JAX holds those that this process compiled.
    """
    for forget in (_forget, jax.clear_caches):
        if _share_of_maps() < _MOST_MAPS:
            return
        forget()
        gc.collect()


def _forget() -> None:
    for memory in (_shortcuts, _programs, _executables):
        memory.clear()


def _share_of_maps() -> float:
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


def _settings() -> tuple[object, ...]:
    return tuple(getattr(jax.config, name) for name in _SETTINGS)


def _compile(lowered: jax.stages.Lowered, options: Options, key: str, lapack: bool) -> Executable:
    executable = lowered.compile(options)  # type: ignore[arg-type]
    # What comes out of JAX's own cache cannot be written again whole.
    if store.folder() is not None and not jax.config.values["jax_compilation_cache_dir"]:
        # Not every back end can write its programs.
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            store.save(key, (serialize_executable.serialize(executable), lapack))
    return executable


def _load(key: str, device: jax.Device) -> Executable | None:
    if (entry := store.load(key)) is None:
        return None
    try:
        (code, inputs, outputs), lapack = entry
        if lapack:
            # JAX binds LAPACK while lowering a call of it; a loaded program would crash without.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        load = serialize_executable.deserialize_and_load
        return load(code, inputs, outputs, device.client, [device])
    except Exception:
        return None
