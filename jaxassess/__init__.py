"""Fish stock assessment on a sparse Laplace engine in JAX.

The names in `__all__` are the public interface. Each loads on first use, so that reading a
stock or asking for `--help` does not wait for JAX.
"""

import importlib
import os
import sys
from typing import Any

from jaxassess.version import __version__

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"  # JAX reads this when it loads

_PUBLIC = {
    "errors": ["InputError"],
    "engine.marginal": ["laplace"],
    "engine.parameters": ["Parameter"],
    "data.table": ["Table"],
    "data.stock": ["Fleet", "Stock", "Survey"],
    "dynamics.trajectory": ["Trajectory"],
    "likelihoods.lognormal": ["LogNormal"],
    "models.model": ["Model"],
    "models.state_space.model": ["StateSpace"],
    "fitting.fit": ["fit"],
    "fitting.result": ["Fit"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = ["__version__", *sorted(_HOMES)]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxassess' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxassess.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
