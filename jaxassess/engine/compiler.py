"""XLA's settings for our programs, which are many small operations and not a few large ones."""

import contextlib
import contextvars
import functools
import os
from typing import Literal

import jax
import jaxlib

from jaxassess.errors import InputError

Options = dict[str, bool | int | str]

_EMITTERS = "xla_cpu_use_fusion_emitters"
_SMALL_OPERATIONS: Options = {
    "xla_cpu_multi_thread_eigen": False,  # the matrices are too small to share out
    "xla_cpu_experimental_ynn_fusion_type": "",  # a library call costs more than a small sum
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # as does splitting that sum in two
    "xla_cpu_parallel_codegen_split_count": 2,
    _EMITTERS: False,  # where there is a choice, the older emitters compile sooner
}
# What the code that is being traced is for. None stands for a user's own `jit`, and its settings.
TIER = contextvars.ContextVar[Literal["quick", "optimised"] | None]("tier", default=None)
TIGHT_LOOP = "tight_loop"  # the name of a jitted loop that has a short body and very many turns
_QUICK: Options = {"xla_backend_optimization_level": 0}


def require_float64() -> None:
    """Refuse to compute in single precision, which cannot tell an optimum from rounding error."""
    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            "jaxassess needs 64-bit numbers, and JAX's have been turned off. Remove the setting "
            "JAX_ENABLE_X64=0, or run jax.config.update('jax_enable_x64', True)."
        )


def device_for(batch: bool) -> jax.Device:
    """The user's `jax.default_device`, if any; else a GPU for a batch and the CPU for one fit."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is not None:
        return jax.devices(chosen)[0] if isinstance(chosen, str) else chosen
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have ruled the CPU out
        if not batch:
            return jax.devices("cpu")[0]
    return jax.devices()[0]


@functools.cache
def options_for(device: jax.Device, optimised: bool) -> Options:
    """Those of our settings that this release of XLA knows."""
    wanted = _SMALL_OPERATIONS if optimised else _SMALL_OPERATIONS | _QUICK
    return _known(wanted, device) if device.platform == "cpu" else {}


def _known(options: Options, device: jax.Device) -> Options:
    try:
        with jax.default_device(device):
            jax.jit(lambda: None).lower().compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        rest = {name: value for name, value in options.items() if name not in str(error)}
        return _known(rest, device) if rest != options else {}
    return options


def avoid_faulty_emitters() -> None:
    """On jaxlib 0.10, have every later CPU program of this process use XLA's older emitters.

    On AVX2 the newer ones read the wrong elements in every other row when they join four columns
    of a six-column result to others: a stock of six ages with a plus group. A model may run inside
    its user's `jit` or sampler, whose options are not ours to pass, so JAX's default is changed.
    """
    if not jaxlib.__version__.startswith("0.10.") or _EMITTERS in os.environ.get("XLA_FLAGS", ""):
        return
    from jax._src import compiler

    original = compiler.get_compile_options

    def safer(*args, **kwargs):  # type: ignore[no-untyped-def]
        if getattr(kwargs.get("backend"), "platform", None) == "cpu":
            chosen = kwargs.get("env_options_overrides") or {}
            kwargs["env_options_overrides"] = {_EMITTERS: False, **chosen}
        return original(*args, **kwargs)

    compiler.get_compile_options = safer
