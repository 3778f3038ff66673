"""A stencil gives the dense Hessian's entries, and their slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxassess.engine.laplace import stencil
from jaxassess.engine.laplace.hessian import hessian_values, weighted_slopes
from jaxassess.engine.laplace.uncertainty import linearised
from jaxassess.engine.sparse import plan_for
from jaxassess.engine.staged import Staged

YEARS, AGES = 9, 4
STATES = np.random.default_rng(0).uniform(0.2, 1, YEARS * AGES + YEARS)
MIXING = np.random.default_rng(1).normal(size=(YEARS, AGES, AGES))
MASK = MIXING[:, 0] > 0

# Each takes two tables [year, age] and a series [year].
STEPS = {
    "product": lambda a, b, e: a * jnp.sin(b),
    "ratio": lambda a, b, e: a / (2 + b**2),
    "masked": lambda a, b, e: jnp.where(MASK, a**3, b),
    "kink": lambda a, b, e: jnp.maximum(a, b[::-1]) ** 2,
    "own rule": lambda a, b, e: jnp.logaddexp(a, b),
    "year effect": lambda a, b, e: a * jnp.exp(e[:, None]),
    "one effect": lambda a, b, e: a + e[3] * b,
    "cohorts": lambda a, b, e: jnp.pad(a[1:, 1:] - jnp.exp(b[:-1, :-1]), ((1, 0), (0, 1))),
    "spaced": lambda a, b, e: lax.pad(a[::2], 1.0, [(0, 0, 1), (0, 0, 0)]) * b,
    "joined": lambda a, b, e: jnp.concatenate([e[:, None], a[:, :1] * b[:, 3:], b[:, :2]], 1),
    "stacked": lambda a, b, e: jnp.stack([e, a[:, 0], np.ones(YEARS), b[:, 1] * e], 1),
    "shares": lambda a, b, e: a / jnp.sum(jnp.exp(b), 1, keepdims=True),
    "log sum": lambda a, b, e: a - jax.nn.logsumexp(b, 1)[:, None],
    "matrix": lambda a, b, e: a @ MIXING[0] * b,
    "matrices": lambda a, b, e: jnp.einsum("yab,yb->ya", MIXING, a),
    "bilinear": lambda a, b, e: jnp.einsum("ya,ya->y", a, b)[:, None] * a,
    "constants": lambda a, b, e: -a * MIXING[:, 0] * MIXING[:, 1] / 2.0,
    "reshaped": lambda a, b, e: a.T.reshape(YEARS, AGES) * b,
}


def density_of(chain):
    def joint(theta, u):
        series = u[-YEARS:]
        tables = [theta * u[:-YEARS].reshape(YEARS, AGES)]
        for name, other in chain:
            tables.append(STEPS[name](tables[-1], tables[other % len(tables)], series))
        return jnp.sum(jnp.cos(tables[-1])) + theta * jnp.sum(jnp.diff(series) ** 2) + u @ u

    return joint


def assert_like_dense(joint):
    def by_stencil(u):
        values, rows, columns = stencil.terms(jax.grad(lambda u: joint(0.7, u)), u, 10**6, True)
        lower = (rows >= columns) & (columns >= 0)
        return jnp.zeros((len(u), len(u))).at[rows[lower], columns[lower]].add(values[lower])

    found, dense = jax.jit(lambda u: (by_stencil(u), jax.hessian(joint, 1)(0.7, u)))(STATES)
    np.testing.assert_allclose(found, np.tril(dense), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_step(name):
    assert_like_dense(density_of([("product", 0), (name, 0)]))


@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from(sorted(STEPS)), st.integers(0, 5)), max_size=3))
def test_any_chain_of_steps(chain):
    assert_like_dense(density_of(chain))


@pytest.fixture
def followed(monkeypatch):
    """What each attempt at a stencil came to."""
    results, real = [], stencil.terms

    def at_any_cost(function, states, colours, half=False):
        results.append(real(function, states, 10**6, half))
        return results[-1]

    monkeypatch.setattr(stencil, "terms", at_any_cost)
    return results


def test_values_and_their_slopes_are_the_dense_ones(followed):
    joint = density_of([("year effect", 0), ("cohorts", 1), ("shares", 0)])
    plan = plan_for(joint, 0.7, STATES)
    weights = np.random.default_rng(2).normal(size=len(plan.rows))

    def ours(theta, u):
        staged = Staged(joint, theta, u)
        pull_back = jax.vjp(lambda theta: staged.early(theta)[0], theta)[1]
        by_theta, by_states = weighted_slopes(staged.at(theta), u, weights, plan)
        return *hessian_values(staged.at(theta), u, plan), pull_back(by_theta)[0], by_states

    def dense(theta, u):
        return jax.hessian(joint, 1)(theta, u)[plan.rows, plan.columns]

    values, missed, *slopes = jax.jit(ours)(0.7, STATES)
    assert len(followed) == 2 and None not in followed and not missed
    np.testing.assert_allclose(values, jax.jit(dense)(0.7, STATES), atol=1e-11)
    expected = jax.jit(jax.grad(lambda *at: dense(*at) @ weights, (0, 1)))(0.7, STATES)
    np.testing.assert_allclose(np.hstack(slopes), np.hstack(expected), atol=1e-9)


def test_an_entry_outside_the_pattern_is_noticed(followed):
    def joint(link, u):
        return density_of([("shares", 0), ("cohorts", 1)])(0.7, u) + link * u[0] * u[-1]

    plan = plan_for(lambda _, u: joint(0.0, u), (), STATES)
    missed = jax.jit(lambda link, u: hessian_values(Staged(joint, link, u).at(link), u, plan)[1])
    assert [bool(missed(link, STATES)) for link in (0.0, 1e-3)] == [False, True]
    assert followed[0] is not None


def test_a_quantitys_rows_are_its_jacobians_and_an_unknown_one_spoils_no_other(followed):
    def quantity(x, u):
        table = jnp.exp(u[:-YEARS].reshape(YEARS, AGES) * x[0])
        weights = np.where(np.arange(YEARS) == 2, np.nan, 1.0)
        return jnp.concatenate([table[:, 0] + x[1], table.sum(1) * weights, np.ones(2)])

    x, wanted = np.array([0.5, 2.0]), np.arange(7, 20)
    rows = jax.jit(lambda *at: linearised(quantity, *at, None, None)[1](wanted))(x, STATES)
    assert followed[0] is not None
    known = wanted != YEARS + 2
    assert (np.isfinite(rows.conditional) == known).all()
    for found, expected in zip(rows, jax.jacfwd(quantity, (0, 1))(x, STATES)):
        np.testing.assert_allclose(found[known], expected[wanted[known]], atol=1e-12)


def test_loops_and_wide_sums_are_left_to_the_colours():
    def at(joint):
        return Staged(lambda _, u: joint(u), (), STATES).at(())

    assert not stencil.can_follow(at(lambda u: lax.scan(lambda c, x: (c * x, c), 1.0, u)[0]))
    assert stencil.terms(jax.grad(lambda u: jnp.exp(jnp.sum(u**2)) + u @ u), STATES, 2) is None
    assert stencil.terms(lambda u: u / jnp.sum(u), jnp.ones(10**5), 32) is None  # 10¹⁰ terms
