"""XLA's settings for our programs, which are many small operations and not a few large ones."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
from jax._src import compiler

EMITTERS = "xla_cpu_use_fusion_emitters"
CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,  # the matrices are too small to share out
    EMITTERS: False,  # the older emitters compile sooner; see also `avoid_faulty_emitters`
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library call costs more than a small sum
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # as does splitting that sum in two
    "xla_cpu_parallel_codegen_split_count": 2,
}
BACKEND_OPTIONS = {
    # Unrolling the loops over ages triples the compile time and gains nothing.
    "xla_cpu_disable_loop_unrolling": "",
    # A loop that touches fewer bytes a turn becomes one kernel, not a dispatch per operation.
    "xla_cpu_small_while_loop_byte_threshold": str(2**18),
}


def avoid_faulty_emitters() -> None:
    """Have every later CPU program of this process use XLA's older emitters.

    With the newer ones, jaxlib 0.9.2 to 0.10.2 on AVX2 reads the wrong elements in every other row
    when it joins four columns of a six-column result to others: a stock of six ages with a plus
    group. A model may run inside its user's `jit` or sampler, whose options are not ours to pass.
    """
    if EMITTERS in os.environ.get("XLA_FLAGS", ""):
        return
    original = compiler.get_compile_options

    def safer(*args: Any, **kwargs: Any) -> Any:
        if getattr(kwargs.get("backend"), "platform", None) == "cpu":
            chosen = kwargs.get("env_options_overrides") or {}
            kwargs["env_options_overrides"] = {EMITTERS: False, **chosen}
        return original(*args, **kwargs)

    compiler.get_compile_options = safer


def compile_lowered(lowered: Any) -> Any:
    """Compile a lowered function. No other JAX program in the process is affected."""
    if jax.default_backend() != "cpu":
        return lowered.compile()
    with _backend_options():
        return lowered.compile(CPU_OPTIONS)


@contextlib.contextmanager
def _backend_options() -> Iterator[None]:
    """JAX cannot pass these for a single program, so they are appended to its options."""
    original = compiler.get_compile_options
    pairs = [_field(1, k.encode()) + _field(2, v.encode()) for k, v in BACKEND_OPTIONS.items()]
    # executable_build_options.debug_options.xla_backend_extra_options
    extra = b"".join(_field(3, _field(3, _field(500, pair))) for pair in pairs)

    def extended(*args: Any, **kwargs: Any) -> Any:
        options = original(*args, **kwargs)
        return type(options).ParseFromString(options.SerializeAsString() + extra)

    compiler.get_compile_options = extended
    try:
        yield
    finally:
        compiler.get_compile_options = original


def _field(number: int, content: bytes) -> bytes:
    """A protobuf field of under 128 bytes."""
    tag = number << 3 | 2
    return (
        bytes([tag] if tag < 128 else [tag & 127 | 128, tag >> 7]) + bytes([len(content)]) + content
    )
