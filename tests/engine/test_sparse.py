"""The sparse machinery against dense linear algebra."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from jaxassess.engine.cache import compiled
from jaxassess.engine.laplace.hessian import hessian_values, weighted_slopes
from jaxassess.engine.sparse import graph, plan_for, supernodes
from jaxassess.engine.sparse.levels import Levels
from jaxassess.engine.sparse.peeling import Peeling, peel
from jaxassess.engine.sparse.plan import make_plan
from jaxassess.engine.sparse.sweep import Sweep
from jaxassess.engine.staged import Staged


def random_matrix(seed, size, density, hubs=0):
    rng = np.random.default_rng(seed)
    mask = rng.random((size, size)) < density
    mask[:hubs] = True
    upper = np.triu(mask * rng.normal(size=(size, size)), 1)
    matrix = upper + upper.T
    return matrix + np.diag(np.abs(matrix).sum(axis=1) + rng.uniform(0.1, 2, size))


def plan_of(pattern, device="cpu"):
    pattern = sparse.coo_array(pattern)
    size = pattern.shape[0]
    return make_plan(np.sort(pattern.row.astype(int) * size + pattern.col), size, device)


def band(size):
    return sparse.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


matrices = st.builds(
    random_matrix, st.integers(0, 999), st.integers(1, 70), st.floats(0, 0.3), st.integers(0, 2)
)


@given(matrices)
@settings(max_examples=60)
def test_every_entry_is_read_from_the_products(matrix):
    plan = plan_of(matrix)
    products = (plan.colouring.colours == np.arange(plan.colouring.size)[:, None]) @ matrix
    values = products.ravel()[plan.colouring.places]
    np.testing.assert_allclose(values, matrix[plan.rows, plan.columns], atol=1e-13)
    a, b, weights = plan.witnesses
    assert values @ weights == pytest.approx(a @ matrix @ b)


def check(elimination, matrix):
    rows, columns = np.nonzero(np.tril(matrix))
    vector = np.cos(np.arange(len(matrix)))

    @jax.jit
    def run(values):
        factor = elimination.factorise(values)
        white = elimination.forward(factor, vector)
        return factor, white, elimination.backward(factor, white), elimination.inverse(factor)

    factor, white, solved, inverse = run(matrix[rows, columns])
    assert np.log(factor.pivots).sum() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, vector), atol=1e-12)
    assert np.sum(np.square(white)) == pytest.approx(vector @ np.array(solved))
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix)[rows, columns], atol=1e-12)
    assert factor.positive
    assert not run((matrix - np.diag(1e3 * (vector == 1)))[rows, columns])[0].positive


@given(matrices)
@settings(max_examples=3)
def test_a_sweep_matches_dense_algebra(matrix):
    links = graph.graph_of(np.flatnonzero(matrix), len(matrix))
    check(Sweep(links, graph.narrow_order(links)), matrix)


@pytest.mark.parametrize("size", [40, 41])
def test_a_sweep_of_two_pivots_a_step_matches_dense_algebra(size):
    """In a random order, a slot is often taken again within a step."""
    matrix = random_matrix(size, size, 0.05)
    links = graph.graph_of(np.flatnonzero(matrix), size)
    elimination = Sweep(links, np.random.default_rng(0).permutation(size))
    assert elimination.width > 10
    check(elimination, matrix)


def tree_of(parents):
    size, rng = len(parents) + 1, np.random.default_rng(0)
    below = (rng.uniform(-1, 1, size - 1), (np.arange(1, size), parents))
    links = sparse.coo_array(below, shape=(size, size))
    return links + links.T + sparse.diags_array(1 + abs(links + links.T).sum(axis=1))


def lattice_with_twigs():
    """A lattice, a tree that hangs from it, and some loose effects."""
    lattice = sparse.kronsum(band(9), band(12))
    twigs = tree_of(np.random.default_rng(0).integers(np.arange(1, 150)))
    matrix = sparse.block_diag([lattice, twigs, np.eye(3)]).toarray()
    matrix[0, -10] = matrix[-10, 0] = 0.3
    return matrix


@pytest.mark.parametrize(
    "make", [lattice_with_twigs, lambda: tree_of(np.arange(1, 400) // 2 % 60).toarray()]
)
def test_peeling_matches_dense_algebra(make):
    matrix = make()
    links = graph.graph_of(np.flatnonzero(matrix), len(matrix))
    rounds, left, rest = peel(links, 1)
    check(Peeling(links, rounds, left, rest, Sweep(rest, graph.narrow_order(rest))), matrix)


def test_peeling_can_be_batched_and_differentiated():
    matrix = random_matrix(0, 61, 0.12)
    links, (rows, columns) = graph.graph_of(np.flatnonzero(matrix), 61), np.nonzero(np.tril(matrix))
    rounds, left, rest = peel(links, 1)
    elimination = Peeling(links, rounds, left, rest, Sweep(rest, graph.narrow_order(rest)))
    vector = np.cos(np.arange(61))

    def found(values):
        factor = elimination.factorise(values)
        solved = elimination.backward(factor, elimination.forward(factor, vector))
        return jnp.log(factor.pivots).sum() + solved.sum() + elimination.inverse(factor).sum()

    def wanted(values):
        whole = jnp.zeros((61, 61)).at[rows, columns].set(values).at[columns, rows].set(values)
        inverse = jnp.linalg.inv(whole)
        return jnp.linalg.slogdet(whole)[1] + sum(inverse @ vector) + inverse[rows, columns].sum()

    batch = matrix[rows, columns] * np.array([[1.0], [2.0]])
    for values, slopes in zip(batch, jax.jit(jax.vmap(jax.grad(found)))(batch)):
        np.testing.assert_allclose(slopes, jax.jit(jax.grad(wanted))(values), atol=1e-12)


@pytest.mark.parametrize("shape", ["random", "binary", "bushy", "caterpillar"])
def test_a_tree_needs_three_colours_and_a_few_numbers_for_each_state(shape):
    rng, child = np.random.default_rng(0), np.arange(1, 50_000)
    parents = {
        "random": rng.integers(child),
        "binary": (child - 1) // 2,
        "bushy": (child - 1) // 100,
        "caterpillar": (child - 1) // 4 * 4,
    }
    plan = plan_of(tree_of(parents[shape]))
    assert plan.colouring.size == 3
    blocks = jax.eval_shape(plan.elimination.blank).blocks
    assert sum(block.size for block in jax.tree.leaves(blocks)) < 15 * plan.size


def test_colours_taken_in_turns_give_the_hessian_and_its_slopes():
    rng = np.random.default_rng(0)
    (a, b), states = rng.integers(30, size=(2, 30)), rng.normal(size=30)

    def joint(theta, u):
        return jnp.sum(jnp.sin(theta * u[a] * u[b]) + u**2)

    plan = plan_for(joint, 0.7, states)
    plan = replace(plan, colouring=plan.colouring._replace(together=2))
    weights = rng.normal(size=len(plan.rows))

    def dense(u):
        return jax.hessian(joint, 1)(0.7, u)[plan.rows, plan.columns]

    @jax.jit
    def run(u):
        density = Staged(joint, 0.7, u).at(0.7)
        return *hessian_values(density, u, plan), weighted_slopes(density, u, weights, plan)[1]

    values, missed, slopes = run(states)
    assert plan.colouring.size > 2
    assert not missed
    np.testing.assert_allclose(values, jax.jit(dense)(states), atol=1e-12)
    np.testing.assert_allclose(slopes, weights @ jax.jit(jax.jacfwd(dense))(states), atol=1e-12)


@pytest.mark.parametrize("ordering", ["dissection", "cyclic"])
def test_levels_match_dense_algebra(ordering):
    """A lattice, a hub, some loose effects and a second component, at prices that force padding."""
    matrix = sparse.block_diag([sparse.kron(band(4), band(14)), np.eye(3), band(5)]).toarray()
    matrix[0, 1:50:2] = matrix[1:50:2, 0] = 0.05
    links = graph.graph_of(np.flatnonzero(matrix), len(matrix))
    order = graph.dissection_order(links)
    if ordering == "cyclic":
        order = graph.cyclic_order(links, graph.narrow_order(links))
    tree = supernodes.batches(links, order, supernodes.Prices(front=10, batch=1500))
    assert len(tree) > 2
    assert any(len({len(f.pivots) for f in batch}) > 1 for level in tree for batch in level)
    check(Levels(links, order, tree), matrix)


def stock_like(years):
    pattern = np.pad(sparse.kron(band(years), np.ones((4, 4))).toarray(), (3, 0), constant_values=1)
    shuffle = np.random.default_rng(0).permutation(len(pattern))
    return pattern[np.ix_(shuffle, shuffle)]


def test_shared_effects_and_more_years_do_not_widen_the_front():
    for plan in (plan_of(stock_like(20)), plan_of(stock_like(200))):
        assert plan.elimination.width == 2 * 4 + 3
        assert plan.colouring.size <= 3 * 4 + 3


def test_the_depth_on_a_gpu_grows_with_the_logarithm_of_the_years():
    short, long = (plan_of(stock_like(years), "gpu").elimination.steps for years in (50, 400))
    assert short <= 6
    assert long <= short + 3


def test_dense_parts_are_one_block_and_a_tree_is_shallow():
    assert plan_of(np.ones((200, 200))).elimination.steps == 1
    child = np.arange(1, 8000)
    tree = sparse.coo_array((np.ones(7999), (child, (child - 1) // 3)), shape=(8000, 8000))
    plan = plan_of(tree + tree.T + sparse.eye_array(8000))
    assert plan.on("gpu").elimination.steps < 15
    blocks = jax.eval_shape(plan.elimination.blank).blocks
    assert sum(block.size for block in jax.tree.leaves(blocks)) < 100 * 8000


def test_a_sweep_with_a_large_constant_compiles():
    matrix = sparse.diags_array([1.0, 5.0, 1.0], offsets=[-58, 0, 58], shape=(3000, 3000))
    links = sparse.csr_array(matrix != 0)
    values = sparse.csr_array(matrix)[graph.lower_entries(links)]
    found = compiled(Sweep(links, np.arange(3000)).factorise)(values)
    np.testing.assert_allclose(found.pivots[:116], np.repeat([5, 5 - 1 / 5], 58))
