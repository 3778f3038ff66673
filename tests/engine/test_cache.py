"""The caches save work, and never change an answer."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxassess as ja
from jaxassess.engine import cache, fingerprint, kernels, store
from jaxassess.engine.tracing import pick, trace
from jaxassess.inference import blueprint


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """The list of compilations, with an empty cache folder."""
    monkeypatch.setenv("JAXASSESS_CACHE", str(tmp_path / "cache"))
    calls, real = [], cache._compile
    monkeypatch.setattr(cache, "_compile", lambda *how: calls.append(1) or real(*how))
    return calls


@pytest.fixture
def forget(monkeypatch):
    """Makes the rest of a test run as in a new process."""

    def forget():
        for name in ("_shortcuts", "_programs", "_executables"):
            monkeypatch.setattr(cache, name, type(cache._programs)())
        monkeypatch.setattr(blueprint, "_traces", type(cache._programs)())

    forget()
    return forget


def test_programs_are_dropped_before_memory_maps_run_out(compilations, forget, monkeypatch):
    cache.compiled(jnp.expm1)(np.array(2.0))
    shares = iter([0.9, 0.1])
    monkeypatch.setattr(cache, "_share_of_maps", lambda: next(shares, 0.1))
    cache.compiled(jnp.log1p)(np.array(2.0))
    assert len(cache._executables) == 1
    assert cache.compiled(jnp.expm1)(np.array(2.0)) == pytest.approx(np.exp(2) - 1)
    assert len(compilations) == 2  # the first came back from disk


def test_the_results_of_a_loaded_program_are_like_any_other(compilations, forget):
    for _ in range(2):
        forget()
        start = cache.compiled(jnp.expm1)(np.zeros(3))
        assert jax.lax.scan(lambda c, _: (jnp.ones(3), c), start, length=2)[0].sum() == 3
    assert len(compilations) == 1


def test_a_new_process_finds_a_fits_programs_without_tracing_derivatives(forget, monkeypatch):
    model = ja.JointModel(
        lambda p, *_: jnp.sum(jnp.where(p["a"] > 0, p["a"] - 2, 0) ** 2), {"a": 1}
    )
    ja.fit(model)
    forget()
    monkeypatch.delattr(jax.stages.Traced, "lower")
    assert ja.fit(model).estimates["a"] == pytest.approx(2)


@pytest.fixture
def run(forget):
    def run():
        forget()
        assert cache.compiled(jnp.expm1)(np.array(2.0)) == pytest.approx(np.exp(2) - 1)

    return run


def test_a_stored_program_is_reused_until_the_libraries_change(compilations, monkeypatch, run):
    run(), run()
    assert len(compilations) == 1
    monkeypatch.setattr(cache, "machine_digest", lambda device: "another JAX")
    run()
    assert len(compilations) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"x" + b[99:]]
)
def test_a_damaged_cache_is_replaced(compilations, damage, run):
    run()
    for path in store.folder().iterdir():
        path.write_bytes(damage(path.read_bytes()))
    run(), run()
    assert len(compilations) == 2


@pytest.mark.parametrize("setting", ["off", f"{__file__}/not-a-folder"])
def test_a_cache_that_is_off_or_unwritable_is_harmless(compilations, monkeypatch, setting, run):
    monkeypatch.setenv("JAXASSESS_CACHE", setting)
    run(), run()
    assert len(compilations) == 2
    assert not Path(setting).exists()


def test_a_users_code_is_keyed_by_what_it_does(compilations, forget):
    def result(factor):
        class Part(eqx.Module):
            def apply(self, x):
                return factor * x

        forget()
        return cache.compiled(lambda part, x: part.apply(x))(Part(), np.array(1.0))

    assert [result(k) for k in (2, 3, 2)] == [2, 3, 2]
    assert len(compilations) == 2


@pytest.mark.parametrize(
    "within",
    [
        lambda f: f,
        jax.jit,
        lambda f: lambda x: jax.lax.cond(x > 0, jax.jit(f), jnp.sin, x),
        lambda f: lambda x: jax.lax.scan(lambda c, _: (f(c), None), x, length=1)[0],
    ],
)
def test_programs_that_differ_only_in_a_large_constant_are_not_shared(compilations, forget, within):
    def total(last):
        table = np.append(np.ones(5000), last)
        return cache.compiled(within(lambda x: jnp.sum(x * table)))(np.array(1.0))

    assert [total(1), total(2)] == [5001, 5002]
    forget()
    assert [total(3), total(2)] == [5003, 5002]
    assert len(compilations) == 3


def test_options_change_the_fingerprint():
    marks = [fingerprint.fingerprint(ja.Adapt(zeros=z)) for z in ("omit", 1, 1.0, "omit")]
    assert len({mark.digest for mark in marks}) == 3
    assert all(mark.portable for mark in marks)


def grouped(groups, values):
    def density(p, states, data):
        return jnp.sum((pick(p, "mean", groups) - values) ** 2)

    return ja.fit(ja.JointModel(density, {"mean": np.zeros(groups.max() + 1)})).estimates["mean"]


def test_other_groups_and_constants_compile_nothing_even_in_a_new_process(
    compilations, forget, monkeypatch
):
    assert grouped(np.array([0, 0, 1, 1]), np.arange(4.0)) == pytest.approx([0.5, 2.5])
    forget()
    monkeypatch.setattr(jax, "jit", None)  # so no derivative is even traced
    assert grouped(np.array([0, 1, 2, 2]), 2 * np.arange(4.0)) == pytest.approx([0, 2, 5])


def test_a_patched_engine_does_not_poison_a_later_process(compilations, forget, monkeypatch):
    model, real = ja.JointModel(lambda p, *_: (p["a"] - 1) ** 2, {"a": 0.0}), kernels.evaluate
    with monkeypatch.context() as patch:
        patch.setattr(
            kernels, "evaluate", lambda *how: (p := real(*how))._replace(value=p.value + 7)
        )
        assert ja.fit(model).objective == pytest.approx(7)
    forget()
    assert ja.fit(model).objective == pytest.approx(0)


def test_a_patched_model_is_not_remembered_once_the_patch_is_gone(monkeypatch):
    stock = ja.read_stock("cod-3ps")
    model, real = ja.default_model(stock, "adapt"), ja.Adapt.negative_log_joint
    clean = ja.fit(model, stock).objective
    with monkeypatch.context() as patch:
        patch.setattr(ja.Adapt, "negative_log_joint", lambda *at: real(*at) + 7)
        assert ja.fit(model, stock).objective == pytest.approx(clean + 7)
    assert ja.fit(model, stock).objective == clean


def mark(function):
    traced = trace(lambda p, *_: function(p["x"]), {"x": np.arange(3)}, 0, None)
    return traced.program.fingerprint


def with_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda at, along: (at[0], slope * along[0]))
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: k * x,
        lambda k: lambda x: x[k],
        lambda k: lambda x: x**k,
        lambda k: jax.jit(lambda x: x @ np.full(3, k + 0.5)),
        lambda k: lambda x: jax.lax.scan(lambda c, v: (c + k * v, c), 0.0, x)[0],
        lambda k: lambda x: x if k == 1 else jax.lax.stop_gradient(x),
        with_rule,
    ],
)
def test_functions_that_differ_anywhere_have_different_digests(make):
    assert mark(make(1)) == mark(make(1)) != mark(make(2))


@given(st.lists(st.integers(-1, 2), min_size=1, max_size=6))
def test_a_pick_is_an_index(index):
    index, values = np.array(index), np.array([0.5, 3.0, 7.0, 9.0])
    expected = np.where(index < 0, 1.5, values[1:][index])
    np.testing.assert_array_equal(pick({"b": values[1:]}, "b", index, 1.5), expected)
    positions = {"a": np.array(0), "b": np.arange(1, 4)}
    traced = trace(lambda p, *_: pick(p, "b", index, 1.5), positions, 0, None)
    found = traced.program(values[traced.positions], np.zeros(0), traced.given(None))
    np.testing.assert_array_equal(found[0], expected)


def test_jaxs_own_cache_and_ours_live_together_and_float32_is_refused(tmp_path):
    script = (
        "import jax, jaxassess as ja\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "model = ja.JointModel(lambda p, *_: (p['a'] - 3) ** 2, {'a': 0.0})\n"
        "assert abs(ja.fit(model).estimates['a'] - 3) < 1e-9\n"
        "jax.config.update('jax_enable_x64', False)\n"
        "try: ja.fit(model)\n"
        "except ja.InputError as error: print(error)"
    )
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs")}
    for ours, settings in (("first", theirs), ("second", theirs), ("second", {})):
        settings = os.environ | settings | {"JAXASSESS_CACHE": str(tmp_path / ours)}
        said = subprocess.check_output([sys.executable, "-c", script], env=settings, text=True)
        assert "64-bit" in said


def test_a_first_fit_compiles_nothing_and_a_much_used_kernel_is_remembered(
    compilations, forget, monkeypatch
):
    model = ja.JointModel(lambda p, *_: jnp.exp(p["a"]) - 3 * p["a"], {"a": 0})

    def in_a_new_process():
        forget()
        monkeypatch.setattr(kernels, "_uses", type(kernels._uses)())
        fit = ja.fit(model)
        assert fit.estimates["a"] == pytest.approx(np.log(3))
        fit.driver.evaluate()
        return fit.driver._kernels

    in_a_new_process()._use.seconds["_point"] = 1e6
    assert not compilations
    ja.fit(model)
    assert len(compilations) == 1
    assert (kernels._point, True) in in_a_new_process()._ready and len(compilations) == 1


def test_a_plan_is_found_on_disk(compilations, forget, monkeypatch):
    model = ja.JointModel(
        lambda p, states, _: jnp.sum(jnp.diff(states["u"], prepend=p["a"]) ** 2) + p["a"] ** 2,
        {"a": 1},
        {"u": np.ones(5)},
    )
    first = ja.fit(model)
    forget()
    monkeypatch.setattr(blueprint, "_plans", type(blueprint._plans)())
    monkeypatch.setattr(blueprint, "plan_for", lambda *_, **__: pytest.fail("planned again"))
    assert ja.fit(model).objective == first.objective


def test_a_numpy_function_is_compiled_only_once_it_has_been_repeated(compilations, forget):
    function = cache.compiled_if_repeated(lambda x: {"square": x * x}, calls=2)
    for compiled_so_far in (0, 0, 1, 1):
        found = function(np.arange(3.0))["square"]
        assert type(found) is np.ndarray and found.tolist() == [0, 1, 4]
        assert len(compilations) == compiled_so_far
    function(np.arange(4.0))
    assert len(compilations) == 1
