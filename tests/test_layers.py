"""The package's shape: imports point down, and the public names are all there and documented."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jaxassess as ja

PACKAGE = Path(ja.__file__).parent
LAYERS = ["version", "errors", "files", "progress", "arrays", "arguments", "noted"]
LAYERS += ["engine", "likelihoods", "processes", "inference", "bayes", "studies"]  # no fish so far
LAYERS += ["data", "dynamics", "models", "io", "diagnostics", "management", "report", "cli"]
LAYERS += ["__main__"]


def imports(node):
    """Every node that runs: what is imported only for annotations does not count."""
    yield node
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_point_down():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in imports(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxassess."):
                upward += [(path, node.module)] * (LAYERS.index(node.module.split(".")[1]) > own)
    assert not upward


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(getattr(ja, name).__doc__ for name in ja.__all__)
    assert [name for name in ja.__all__ if not re.search(rf"`(ja\.)?{name}\b", manual)] == []


def run(script, **settings):
    environment = {"PYTHONPATH": str(PACKAGE.parent), **settings}
    environment |= {name: v for name, v in os.environ.items() if name.startswith("PYTHONPYC")}
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


def test_importing_loads_nothing_heavy_and_turns_on_float64():
    script = (
        "import sys, jaxassess as ja; ja.read_stock('cod-3ps')\n"
        "assert not {'jax', 'pandas'} & set(sys.modules)\n"
        "ja.fit, ja.JointModel\n"
        "assert not {'jaxassess.models', 'jaxassess.dynamics'} & set(sys.modules)\n"
        "ja.StateSpace\n"
        "assert not {'matplotlib', 'numpyro', 'dask', 'optax', 'scipy.sparse'} & set(sys.modules)\n"
        "import jax.numpy; print(jax.numpy.ones(1).dtype)"
    )
    assert run(script).strip() == "float64"


def test_a_user_who_turned_float64_off_is_told_and_not_overruled():
    script = (
        "import jax, jaxassess as ja\n"
        "try: ja.fit(ja.JointModel(lambda p, *_: p['a'] ** 2, {'a': 1.0}))\n"
        "except ja.InputError as error: print(jax.numpy.ones(1).dtype, error)"
    )
    assert run(script, JAX_ENABLE_X64="0").startswith("float32 jaxassess needs 64-bit")
