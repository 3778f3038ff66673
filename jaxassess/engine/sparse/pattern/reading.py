"""Follow a density's jaxpr once, in NumPy, to find its Hessian's pattern.

Both arms of every branch count, so the pattern holds wherever the parameters and the states go.
A primitive without a rule joins all its inputs, which may cost speed but never hides an entry.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import PyTree

from jaxassess.arrays import Array
from jaxassess.engine import primitives
from jaxassess.engine.program import CALLS, apply, aval_of, called, closed, scan_counts
from jaxassess.engine.sparse.pattern import rules
from jaxassess.engine.sparse.pattern.dependence import SOFT, UNKNOWN, Dependence, TooDense
from jaxassess.engine.sparse.pattern.rules import Known
from jaxassess.engine.staged import Joint
from jaxassess.errors import InputError

_MODEST_WORK, _MOST_WORK = 3e7, 2e9


class Pattern(NamedTuple):
    entries: np.ndarray  # sorted, as row * n + column; symmetric, and with the diagonal
    work: int  # the numbers in the density that depend on the states
    trust: int  # in the data: 0 for their indices alone, 1 for their zeros too, and 2 for all
    strays: bool  # whether an index may lie outside its array


def read_pattern(joint: Joint, theta: PyTree, size: int, data: PyTree = None) -> Pattern:
    """The pattern of the Hessian of `joint(theta, states)` in its `size` states.

    It holds for all values of the floats in `theta`, whose integers and booleans are taken as
    constants. The leaves of `theta` that are also leaves of `data` may all change, except where
    they are indices. If that freedom would fill the pattern, as with a design matrix, their zeros
    are taken as constants; and if need be, all their values.
    """
    traced, follow = _follower(joint, theta, size, data)
    if [aval.shape for aval in traced.out_avals] != [()]:
        shape = traced.out_avals[0].shape if len(traced.out_avals) == 1 else "of several arrays"
        raise InputError(f"The joint density has shape {shape}. Sum it to one number.")
    has_data = any(map(eqx.is_array, jax.tree.leaves(data)))

    def read(trust: int, most: float) -> Pattern | None:
        reader, result = follow(trust)
        try:
            entries = reader.graph.entries(int(result.ids), most)
            return Pattern(entries, reader.work, trust, reader.strays)
        except TooDense:
            return None

    best = None
    for trust in range(3 if has_data else 1):
        found = read(trust, _MODEST_WORK if has_data and trust < 2 else _MOST_WORK)
        if found and (not best or len(best.entries) > 4 * len(found.entries) + 10_000):
            best = found
        if best and len(best.entries) <= 10_000 + 50 * size:
            break
    if best is None:
        raise InputError(
            f"The density joins nearly all of its {size:,} random effects to each other, and their "
            "Hessian is too large to hold. This comes of a sum over the effects inside a curved "
            "function, as with cumsum or a dense matrix. Make the sums themselves the random "
            "effects, and give their differences the density."
        )
    return best


def read_sources(function: Joint, theta: PyTree, size: int, data: PyTree, trust: int) -> np.ndarray:
    """The id of each element of `function(theta, states)`: below `size`, it is that one state."""
    return _follower(function, theta, size, data)[1](trust)[1].ids


def _follower(
    function: Joint, theta: PyTree, size: int, data: PyTree
) -> tuple[ClosedJaxpr, Callable[[int], tuple["_Reader", Known]]]:
    """The trace of `function`, and what follows it with a given trust in the data."""
    arrays, rest = eqx.partition(theta, eqx.is_array)
    traced = jax.make_jaxpr(lambda a, u: function(eqx.combine(a, rest), u))(arrays, np.zeros(size))
    is_data = {id(leaf) for leaf in jax.tree.leaves(data)}

    @np.errstate(all="ignore")
    def follow(trust: int) -> tuple[_Reader, Known]:
        reader = _Reader(size)
        inputs = [_given(leaf, id(leaf) in is_data, trust) for leaf in jax.tree.leaves(arrays)]
        return reader, reader.run(traced, [*inputs, Known.of(np.arange(size))])[0]

    return traced, follow


def _given(leaf: np.ndarray | jax.Array, is_data: bool, trust: int) -> Known:
    floating = jnp.issubdtype(leaf.dtype, jnp.inexact)
    if not _readable(leaf) or (floating and not (is_data and trust)):
        return Known.of(UNKNOWN, leaf.shape)
    values = np.asarray(leaf)
    if not is_data or trust == 2:
        return Known.constant(values)
    return Known.constant(values, SOFT).zeroed((values == 0) & floating)


def _readable(array: object) -> bool:
    dtype = getattr(array, "dtype", float)
    return not isinstance(array, jax.core.Tracer) and not jnp.issubdtype(dtype, jax.dtypes.extended)


def _constant(value: Array) -> Known:
    return Known.constant(value) if _readable(value) else Known.of(UNKNOWN, value.shape)


class _Reader:
    def __init__(self, size: int) -> None:
        self.graph, self.work, self.strays = Dependence(size), 0, False
        # Inside a function with derivatives of its own, even a comparison may carry dependence.
        self.custom = False

    def run(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Known]) -> list[Known]:
        program = closed(program)
        jaxpr = program.jaxpr
        known = dict(zip(jaxpr.constvars, map(_constant, program.consts)))
        known.update(zip(jaxpr.invars, map(_typed, inputs, jaxpr.invars), strict=True))

        def read(atom: Var | Literal) -> Known:
            return _typed(_constant(atom.val), atom) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, [read(atom) for atom in eqn.invars])
            for var, result in zip(eqn.outvars, results, strict=True):
                known[var] = result = _typed(result, var)
                self.work += result.ids.size * result.varies
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, eqn: JaxprEqn, inputs: list[Known]) -> list[Known]:
        name, p, graph = eqn.primitive.name, eqn.params, self.graph
        shapes = [aval_of(var).shape for var in eqn.outvars]
        if name in primitives.MOVES:
            ids = primitives.MOVES[name](p, *(x.ids for x in inputs))
            values = primitives.MOVES[name](p, *(x.values for x in inputs))
            if isinstance(ids, list) or isinstance(values, list):
                return list(map(Known, ids, values))
            return [Known(ids, values)]
        if name in primitives.ELEMENTWISE:
            flat = name in primitives.FLAT or not _floating(eqn.outvars[0])
            return [rules.elementwise(graph, name, p, inputs, flat and not self.custom)]
        if name in CALLS:
            return self.run(called(eqn), inputs)
        match name:
            case "iota":
                steps = np.indices(shapes[0], sparse=True)[p["dimension"]]
                return [Known.constant(np.broadcast_to(steps, shapes[0]))]
            case "select_n":
                return [rules.select(graph, inputs[0], inputs[1:])]
            case "cond":
                results = zip(*(self.run(branch, inputs[1:]) for branch in p["branches"]))
                return [rules.select(graph, inputs[0], cases) for cases in results]
            case "gather":
                self.strays |= _may_stray(p, *inputs)
                return [rules.gather(graph, p, *inputs)]
            case "dynamic_slice":
                return [rules.dynamic_slice(graph, p, *inputs)]
            case "dynamic_update_slice":
                return [rules.dynamic_update(graph, *inputs)]
            case _ if name.startswith("scatter"):
                return [rules.scatter(graph, name, p, *inputs)]
            case _ if name in primitives.REDUCTIONS and name.startswith("cum"):
                return [rules.cumulative(graph, name, p, *inputs)]
            case _ if name in primitives.REDUCTIONS or name in ("argmax", "argmin"):
                return [rules.reduction(graph, name, p, *inputs)]
            case "sort":
                return rules.sort(graph, p, inputs)
            case "dot_general":
                return [rules.dot(graph, p, *inputs)]
            case "cholesky":
                return [rules.cholesky(graph, *inputs)]
            case "triangular_solve":
                return [rules.triangular_solve(graph, p, *inputs)]
            case "scan" | "while" | "call_hi_primitive" if _finds_indices(eqn, inputs):
                with jax.ensure_compile_time_eval():
                    found = apply(eqn, [jnp.asarray(x.values) for x in inputs], {})
                return [Known.constant(r, max(x.top for x in inputs)) for r in found]
            case _ if not any(x.varies for x in inputs) or not (self.custom or _any_float(eqn)):
                return [Known.of(UNKNOWN, shape) for shape in shapes]
            case "scan":
                return self._scan(eqn, inputs)
            case "while":
                return self._while(p, inputs)
            case "custom_jvp_call" | "custom_vjp_call" | "custom_vmap_call":
                return self._custom(called(eqn), inputs)
            case "custom_linear_solve":
                return self._linear_solve(p, inputs)
            case "bcoo_dot_general" if _plain_sparse_product(eqn):
                return self._sparse_product(eqn, inputs)
            case "conv_general_dilated" if p["batch_group_count"] == 1:
                return [Known.of(rules.convolution(graph, p, *inputs).ids, shapes[0])]
            case "reduce_window_sum" | "reduce_window_max" | "reduce_window_min":
                return [rules.window_reduction(graph, p, *inputs)]
        batch = 0
        if name in primitives.MATRIX:
            batch = inputs[0].ids.ndim - (1 if name.startswith("lu_") else 2)
        return rules.opaque(graph, inputs, batch, shapes)

    def _custom(self, program: ClosedJaxpr, inputs: Sequence[Known]) -> list[Known]:
        outer, self.custom = self.custom, True
        results = self.run(program, inputs)
        self.custom = outer
        return results

    def _linear_solve(self, p: primitives.Params, inputs: list[Known]) -> list[Known]:
        """The solver sees no states in its matrix A, so they enter by dx = A⁻¹(db − dA x)."""
        counts, programs = p["const_lengths"], p["jaxprs"]
        matrix, first = inputs[: counts.matvec], counts.matvec + counts.vecmat
        solver, sides = inputs[first : first + counts.solve], inputs[sum(counts) :]
        if not any(x.varies for x in matrix):
            return self._custom(programs.solve, solver + sides)
        anything = [Known.of(UNKNOWN, side.ids.shape) for side in sides]
        pushed = self.run(programs.matvec, matrix + anything)
        sides = [Known.of(self.graph.sum(a.ids, b.ids)) for a, b in zip(sides, pushed)]
        solved = self._custom(programs.solve, solver + sides)
        return [Known.of(self.graph.product(x.ids, x.ids)) for x in solved]

    def _sparse_product(self, eqn: JaxprEqn, inputs: list[Known]) -> list[Known]:
        """A matrix of `jax.experimental.sparse` times a dense array, as a gather and a sum."""
        [summed], [axis] = eqn.params["dimension_numbers"][0]
        result = aval_of(eqn.outvars[0])

        def product(values: Array, places: Array, dense: Array) -> Array:
            terms = (jnp.moveaxis(dense, axis, 0)[places[:, summed]].T * values).T
            return jnp.zeros(result.shape, terms.dtype).at[places[:, 1 - summed]].add(terms)

        shapes = [
            jax.ShapeDtypeStruct(aval_of(var).shape, aval_of(var).dtype) for var in eqn.invars
        ]
        return self.run(jax.make_jaxpr(product)(*shapes), inputs)

    def _scan(self, eqn: JaxprEqn, inputs: list[Known]) -> list[Known]:
        """All the steps at once: each gets nodes for what it is handed, which are linked after."""
        body, length = closed(eqn.params["jaxpr"]), eqn.params["length"]
        held, carried = scan_counts(eqn)
        starts, step = inputs[held : held + carried], -1 if eqn.params["reverse"] else 1
        if not length:
            return starts + [Known.of(UNKNOWN, aval_of(v).shape) for v in eqn.outvars[carried:]]
        handed, reserved = [], []
        for k, start in enumerate(starts):
            var, shape = body.jaxpr.invars[held + k], (length, *start.ids.shape)
            stride = _stride(body.jaxpr, var, body.jaxpr.outvars[k])
            if stride is not None and start.complete:
                steps = np.arange(length)[::step].reshape(-1, *(1,) * start.ids.ndim)
                handed.append(Known.constant(start.values + stride * steps, start.top))
            elif _floating(var) or self.custom:
                handed.append(Known.of(self.graph.reserve(shape)))
                reserved.append(k)
            else:
                handed.append(Known.of(UNKNOWN, shape))
        axes = [None] * held + [0] * (len(inputs) - held)
        shapes = [
            jax.ShapeDtypeStruct((*(length,) * (axis == 0), *aval.shape), aval.dtype)
            for axis, aval in zip(axes, body.in_avals)
        ]
        together = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(body), axes, axis_size=length))(*shapes)
        results = self.run(together, inputs[:held] + handed + inputs[held + carried :])
        for k in reserved:
            nodes = handed[k].ids[::step]
            self.graph.link(nodes[0], starts[k].ids)
            self.graph.link(nodes[1:], results[k].ids[::step][:-1])
        return [x.moved(lambda a: a[::step][-1]) for x in results[:carried]] + results[carried:]

    def _while(self, p: primitives.Params, inputs: list[Known]) -> list[Known]:
        """One step, whose results are linked back to what it is handed."""
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        handed = [Known.of(self.graph.reserve(x.ids.shape)) for x in inputs[last:]]
        results = self.run(p["body_jaxpr"], inputs[first:last] + handed)
        for nodes, start, result in zip(handed, inputs[last:], results):
            self.graph.link(nodes.ids, np.stack([start.ids, result.ids]))
        return handed


def _may_stray(p: primitives.Params, array: Known, indices: Known) -> bool:
    axes = list(p["dimension_numbers"].start_index_map)
    last = np.subtract(array.ids.shape, p["slice_sizes"])[axes]
    return not indices.complete or bool(((indices.values < 0) | (indices.values > last)).any())


def _finds_indices(eqn: JaxprEqn, inputs: Sequence[Known]) -> bool:
    """A loop from known values to whole numbers, as in `searchsorted`, is worth running."""
    return bool(inputs) and all(x.complete for x in inputs) and not _any_float(eqn)


def _any_float(eqn: JaxprEqn) -> bool:
    return any(map(_floating, eqn.outvars))


def _plain_sparse_product(eqn: JaxprEqn) -> bool:
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    values, places, _ = (aval_of(var).shape for var in eqn.invars)
    return len(summed) == len(values) == 1 and places[1:] == (2,) and not batch


def _stride(jaxpr: Jaxpr, before: Var, after: Var | Literal) -> int | None:
    """What each step adds to a carried value, if that is a constant: as for a loop's counter."""
    if before is after:
        return 0
    for eqn in jaxpr.eqns:
        if eqn.outvars[0:1] == [after] and eqn.primitive.name == "add":
            old, added = eqn.invars
            if old is before and isinstance(added, Literal) and not _floating(before):
                return int(added.val)
    return None


def _floating(var: Var | Literal) -> bool:
    return jnp.issubdtype(aval_of(var).dtype, jnp.inexact)


def _typed(x: Known, var: Var | Literal) -> Known:
    """`x` in the shape and type of `var`."""
    shape, dtype = aval_of(var).shape, aval_of(var).dtype
    ids, values = np.asarray(x.ids), np.asarray(x.values)
    if ids.shape != shape:
        ids = ids.reshape(shape) if ids.size == np.prod(shape) else np.broadcast_to(ids, shape)
    if values.shape != shape:
        same = values.size == np.prod(shape)
        values = values.reshape(shape) if same else np.broadcast_to(values, shape)
    if values.dtype != dtype and isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        blank = values.size > 1 and not any(values.strides)
        values = (
            np.broadcast_to(values.flat[0].astype(dtype), shape) if blank else values.astype(dtype)
        )
    return x if ids is x.ids and values is x.values else Known(ids, values)
