"""A tape gives what XLA gives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from jaxassess.engine.tape import can_record, record

INDEX = np.array([2, 0, 2, 7, -1])  # with a repeat, and one outside
ODD = [np.nan, np.inf, -np.inf, 0.0, -1.5, 2.0]


def both(function, *arguments, held=0):
    """The tape's results after a round trip through pickle, XLA's, and the pieces' names."""
    tape, pieces = record(jax.make_jaxpr(function)(*arguments), held)
    found = pickle.loads(pickle.dumps(tape))(*map(jax.jit, pieces), *arguments)
    expected = jax.tree.leaves(jax.jit(function)(*arguments))
    return found, expected, [piece.eqn.primitive.name for piece in pieces]


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


IN_NUMPY = {
    "arithmetic": lambda x: (x + 1) * x[0] - x / x[:, :1] + abs(-x) ** x,
    "powers": lambda x: x**2 + x**-3 + x**0 + jnp.sqrt(x) + lax.rsqrt(x) + jnp.square(x),
    "logs": lambda x: jnp.log(x) + jnp.log1p(x) * jnp.expm1(x) + jnp.tanh(jnp.sin(x) * jnp.cos(x)),
    "special": lambda x: special.gammaln(x) + special.erfc(x) * special.erf(x) + special.expit(x),
    "own rules": lambda x: jax.nn.softplus(x) + jnp.logaddexp(x, x[0]) + special.logsumexp(x),
    "choices": lambda x: jnp.where((x > 1) & ~(x[0] < 1) | (x == 2), jnp.maximum(x, 1.5), 0.0),
    "one choice": lambda x: jnp.where(x[0, 0] > 1, x, 2 * x) + jnp.where(x[0, 1] < 1, 1.0, x[0]),
    "slices": lambda x: x[1:, ::2].sum() * x[::-1, 1] + x.T[1] + x.reshape(2, 6)[1, :3],
    "joins": lambda x: jnp.concatenate([x, jnp.stack([x[0], x[1]]), jnp.tile(x[0], (2, 1))]),
    "pads": lambda x: lax.pad(x, 2.0, [(1, 0, 1), (0, 2, 0)]),
    "trims": lambda x: lax.pad(x, 0.0, [(-1, 0, 0), (0, -2, 0)]),
    "pads and trims": lambda x: lax.pad(x, 0.0, [(-1, 2, 1), (1, -2, 0)]),
    "broadcasts": lambda x: x[:, None, :] * x[None, :, :1] + jnp.broadcast_to(x[0], (2, 3, 3, 4)),
    "sums": lambda x: x.sum(0) * x.max(1).sum() + x[:1].sum(0) + jnp.any(x > 1, 0) * x.min(),
    "running sums": lambda x: jnp.cumsum(x, 1) * lax.cumsum(x, 0, reverse=True),
    "products": lambda x: jnp.einsum("ab,ac,db->cad", x, x, x) + x[0] @ x[1],
    "look-ups": lambda x: x.at[INDEX].get(mode="clip") * x[0].at[INDEX[:4]].get(mode="clip"),
    "filled look-ups": lambda x: x.at[INDEX].get(mode="fill", fill_value=3.0),
    "moving look-ups": lambda x: jnp.take_along_axis(x, (x > 1) * 2, axis=1),
    "scatters": lambda x: x.at[INDEX, 1].add(x[0, 0] * np.arange(5.0)),
    "settings": lambda x: x.at[np.array([2, 0, 7]), 1].set(x[0, :3]) + x.at[1].set(2.0),
    "windows": lambda x: lax.dynamic_slice(x, (1, (x[0, 0] > 0) * 9), (2, 2)),
    "updates": lambda x: lax.dynamic_update_slice(x, x[:2, :2] ** 2, ((x[0, 0] > 0) * 9, 1)),
    "scans": lambda x: lax.scan(lambda c, row: (c * row + x[1], c.sum()), x[0], x)[1],
    "back": lambda x: lax.scan(lambda c, row: (c - row**2, c), x[0], x, reverse=True)[1],
    "turns": lambda x: lax.fori_loop(0, 3, lambda k, y: y.at[k].add(x[0] * y[k - 1]), x),
    "counts": lambda x: x * jnp.arange(4) + jnp.sum(x > 1, dtype=np.int32) + jnp.eye(3, 4),
    "constant": lambda x: jnp.ones((2, 3)),
}


@pytest.mark.parametrize("name", IN_NUMPY)
def test_values_and_derivatives_need_no_compiler(name):
    x = np.random.default_rng(1).uniform(0.5, 2, (3, 4))

    def all_orders(x):
        slopes = jax.grad(lambda x: jnp.sum(IN_NUMPY[name](x) ** 2))
        return IN_NUMPY[name](x), slopes(x), jax.jacfwd(slopes)(x)

    found, expected, _ = both(all_orders, x)
    assert_same(found, expected)
    assert both(IN_NUMPY[name], x)[2] == []


@pytest.mark.parametrize("name", sorted(IN_NUMPY.keys() - {"special"}))
def test_infinities_and_nan_come_out_alike(name):
    assert_same(*both(IN_NUMPY[name], np.resize(ODD, 13)[1:].reshape(3, 4))[:2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: lax.scan(lambda c, _: (c * x[1] / x[2].max(), c), x[0], length=100)[1],
        lambda x: lax.scan(lambda c, row: (jnp.sort(c * row), c), x[0], x)[1],
        lambda x: lax.broadcast_in_dim(x, (4, 2, 3), (2, 0)),
        lambda x: jnp.linalg.cholesky(x @ x.T + jnp.eye(3)),
        lambda x: lax.cond(x[0, 0] > 1, jnp.sin, jnp.cos, x),
        lambda x: jnp.where(x > 1, jnp.nan, 1e30 * x).astype(np.int32),
        lambda x: (x > 1).astype(int) * -7 // 2,
        lambda x: jnp.sort(x.astype(np.float32) * 2),
        lambda x: jax.vmap(lambda a: lax.while_loop(lambda b: b < 9, lambda b: 2 * b, a))(x[0]),
    ],
)
def test_the_rest_is_left_to_xla(function):
    found, expected, pieces = both(function, np.random.default_rng(2).uniform(0.5, 2, (3, 4)))
    assert_same(found, expected)
    assert pieces


def nested(data, x):
    def outer(carry):
        total, step = carry
        grown = lax.while_loop(lambda y: y.sum() < 50 * step, lambda y: y * jnp.exp(data) + x, x)
        return total + grown * jnp.log(x), step + 1

    return lax.while_loop(lambda carry: carry[1] < 4, outer, (jnp.zeros(3), 0))


def test_loops_run_in_python_and_see_new_data():
    tape, pieces = record(jax.make_jaxpr(nested)(np.ones(3), np.ones(3)), 1)
    assert not pieces
    data = np.full(3, 0.5)
    for arguments in ((data, np.arange(1.0, 4)), (data, np.full(3, 2.0)), (data / 3, data)):
        assert_same(tape(*arguments), nested(*arguments))


def test_a_result_may_be_changed_without_harm():
    tape, _ = record(jax.make_jaxpr(lambda x: jnp.arange(3.0))(1.0), 0)
    tape(1.0)[0][:] = 9
    assert tape(1.0)[0].tolist() == [0, 1, 2]


def test_random_keys_and_effects_are_not_recorded():
    draw = jax.make_jaxpr(lambda seed: jax.random.normal(jax.random.key(seed)))(1)
    assert not can_record(draw)
    assert not can_record(jax.make_jaxpr(lambda x: jax.debug.print("{}", x))(1.0))
    assert can_record(jax.make_jaxpr(nested)(np.ones(3), np.ones(3)))


STEPS = [
    lambda a, b: a * b,
    lambda a, b: a - jnp.sin(b),
    lambda a, b: a / (1 + b**2),
    lambda a, b: jnp.where(a > b, a, 0.5),
    lambda a, b: a * b.sum(0),
    lambda a, b: a + b.sum(1, keepdims=True),
    lambda a, b: jnp.broadcast_to(b[1], a.shape),
    lambda a, b: jnp.broadcast_to(a[:, 1:2], a.shape),
    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b: a.T @ b / 3,
    lambda a, b: jnp.full(a.shape, b[1, 2]),
]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 9)), min_size=1, max_size=8))
def test_any_chain_of_steps_and_its_gradient(chain):
    def total(data, x):
        arrays = [data, x]
        for step, other in chain:
            arrays.append(step(arrays[-1], arrays[other % len(arrays)]))
        return jnp.sum(jnp.cos(arrays[-1]))

    arguments = np.random.default_rng(3).uniform(-1, 1, (2, 3, 3))
    assert_same(*both(jax.value_and_grad(total, 1), *arguments, held=1)[:2])
