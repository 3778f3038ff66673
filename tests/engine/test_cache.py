"""The disk cache saves work, and never changes an answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxassess as ja
from jaxassess.dynamics.trajectory import mean_survival
from jaxassess.engine import cache, fingerprint, store


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """The list of compilations, with an empty cache folder."""
    monkeypatch.setenv("JAXASSESS_CACHE", str(tmp_path / "cache"))
    calls, real = [], cache.compile_lowered
    monkeypatch.setattr(cache, "compile_lowered", lambda lowered: calls.append(1) or real(lowered))
    return calls


def afresh(function, *arguments):
    """As in a new process."""
    for memory in (cache._shortcuts, cache._programs, cache._executables):
        memory.clear()
    return cache.compiled(function)(*arguments)


def run():
    assert afresh(mean_survival, np.array(2.0)) == pytest.approx((1 - np.exp(-2)) / 2)


def test_a_stored_program_is_reused_until_the_libraries_change(compilations, monkeypatch):
    run(), run()
    assert len(compilations) == 1
    for module in (cache, fingerprint):
        monkeypatch.setattr(module, "machine_digest", lambda: "another JAX")
    run()
    assert len(compilations) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"x" + b[99:]]
)
def test_a_damaged_cache_is_replaced(compilations, damage):
    run()
    for path in store.folder().iterdir():
        path.write_bytes(damage(path.read_bytes()))
    run(), run()
    assert len(compilations) == 2


@pytest.mark.parametrize("setting", ["off", f"{__file__}/not-a-folder"])
def test_a_cache_that_is_off_or_unwritable_is_harmless(compilations, monkeypatch, setting):
    monkeypatch.setenv("JAXASSESS_CACHE", setting)
    run(), run()
    assert len(compilations) == 2
    assert not Path(setting).exists()


def test_a_users_code_is_keyed_by_what_it_does(compilations):
    def define(factor):
        class Part(eqx.Module):
            def apply(self, x):
                return factor * x

        return Part()

    results = [afresh(lambda part, x: part.apply(x), define(k), np.array(1.0)) for k in (2, 3, 2)]
    assert results == [2, 3, 2]
    assert len(compilations) == 2


def test_options_change_the_fingerprint():
    marks = [fingerprint.fingerprint(ja.Adapt(zeros=z)) for z in ("omit", 1, 1.0, "omit")]
    assert len({mark.digest for mark in marks}) == 3
    assert all(mark.portable for mark in marks)


def test_edited_source_misses_the_cache_in_a_new_process(tmp_path):
    shutil.copytree(Path(ja.__file__).parent, tmp_path / "jaxassess")
    script = (
        "import numpy; from jaxassess.engine.cache import compiled\n"
        "from jaxassess.dynamics.trajectory import mean_survival\n"
        "print(compiled(mean_survival)(numpy.array(0.0)))"
    )
    environment = os.environ | {"JAXASSESS_CACHE": str(tmp_path / "cache")}

    def answer():
        command = [sys.executable, "-c", script]
        return float(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert answer() == 1
    assert len(list((tmp_path / "cache").iterdir())) == 2  # the program, and its index
    with (tmp_path / "jaxassess/dynamics/trajectory.py").open("a") as source:
        source.write("\ndef mean_survival(z):\n    return z + 7\n")
    assert answer() == 7
