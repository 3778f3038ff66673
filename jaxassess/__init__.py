"""Fish stock assessment on a sparse Laplace engine in JAX.

The names in `__init__.pyi` are the public interface. Each loads on first use, so that reading a
stock or asking for `--help` does not wait for JAX.
"""

import importlib
import os
import re
import sys

# A user who has turned 64-bit numbers off is not overruled, but told so when they first fit.
_TRUE = ("1", "true", "t", "yes", "y", "on")
_FLOAT64 = os.environ.setdefault("JAX_ENABLE_X64", "1").lower() in _TRUE
if _FLOAT64 and "jax" in sys.modules:  # else JAX reads that variable when it loads
    sys.modules["jax"].config.update("jax_enable_x64", True)

with open(os.path.join(os.path.dirname(__file__), "__init__.pyi"), encoding="utf-8") as _stub:
    _LINES = re.findall(r"^from (\S+) import \(?\s*(\w+)", _stub.read(), re.MULTILINE)
_HOMES = {name: module for module, name in _LINES}
_MODULES = ("dynamics", "likelihoods", "processes", "plot")
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxassess' has no attribute {name!r}")
    if name in _MODULES:
        return importlib.import_module(f"{_HOMES[name]}.{name}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
