"""Gaussian fields with a sparse precision matrix: on a graph, a lattice or a triangular mesh."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxassess.arrays import Array, Values
from jaxassess.engine.compiler import device_for
from jaxassess.engine.parameters import Parameter
from jaxassess.engine.sparse import Plan, deviations, factorise, kind_of, whiten
from jaxassess.engine.sparse.algebra import log_determinant_of
from jaxassess.engine.sparse.plan import make_plan
from jaxassess.errors import InputError, Problems, listing
from jaxassess.processes.process import Process, estimated, single

Matrix: TypeAlias = "np.ndarray | scipy.sparse.sparray | scipy.sparse.spmatrix"
Start: TypeAlias = Parameter | float


class GaussianField(Process):
    """A field x ~ N(0, Q⁻¹) whose precision is a weighted sum of sparse matrices, Q = Σ wₖ(p) Mₖ.

    The log determinant of Q, its gradient and draws all come from a sparse factorisation.
    `on_graph`, `on_lattice` and `on_mesh` make the usual fields.

    Args:
        matrices: the symmetric matrices Mₖ, from NumPy or `scipy.sparse`, with a row for each site.
        weights: a function of the parameters `p` that returns one weight for each matrix. Where Q
            is not positive definite, the density is NaN.
        parameters: by name, each a `Parameter` or a starting value.
        shape: of the sites, if they are not to be one vector.
        years: if given, the states have a first axis of years, with a field in each.
        persistence: with `years`, the start of the correlation between one year's field and the
            next, or a `Parameter`. Without it the years are independent.

    ```python
    field = GaussianField.on_lattice((20, 30))
    field.log_density({"sd": 0.5, "rho": 0.9}, field.start())
    ```
    """

    entries: Int[np.ndarray, " cell"]  # of the pattern, as row * sites + column
    terms: Float[np.ndarray, "matrix entry"]  # the lower triangle of each matrix
    weights: Callable[[Values], Sequence[Array | float]]
    own: dict[str, Parameter]
    shape: tuple[int, ...] = eqx.field(static=True)
    years: range | None = eqx.field(static=True)

    def __init__(
        self,
        matrices: Sequence[Matrix],
        weights: Callable[[Values], Sequence[Array | float]],
        parameters: Mapping[str, Start],
        *,
        shape: Sequence[int] | None = None,
        years: range | None = None,
        persistence: Start | None = None,
    ) -> None:
        if scipy.sparse.issparse(matrices) or not len(matrices):
            raise InputError("Give the matrices of a GaussianField as a list of one or more.")
        parts = [_symmetric(matrix, f"matrices[{k}]") for k, matrix in enumerate(matrices)]
        size = parts[0].shape[0]
        self.shape, self.years = (size,) if shape is None else tuple(shape), years
        with Problems() as problems:
            if len(sizes := {part.shape[0] for part in parts}) > 1:
                problems.add(
                    f"The matrices have {listing(sorted(sizes))} rows. Give them one size."
                )
            if math.prod(self.shape) != size:
                problems.add(f"The shape {self.shape} does not hold the matrices' {size} sites.")
            if not (years is None or (isinstance(years, range) and years and years.step == 1)):
                problems.add(f"years is {years!r}. Give a range, such as data.years.")
            if persistence is not None and years is None:
                problems.add("persistence is a correlation between years, so give years too.")
            if "persistence" in parameters:
                problems.add("The name persistence is kept for the years. Rename that parameter.")
        pattern = scipy.sparse.coo_array(sum(map(abs, parts)) + scipy.sparse.eye_array(size))
        self.entries = np.sort(pattern.row.astype(np.int64) * size + pattern.col)
        rows, columns = np.divmod(self.entries, size)
        self.terms = np.array(
            [part[rows[rows >= columns], columns[rows >= columns]] for part in parts]
        )
        self.weights, self.own = weights, {k: estimated(v) for k, v in parameters.items()}
        if persistence is not None:
            self.own["persistence"] = single(self, "persistence", persistence, "correlation")

    @classmethod
    def on_graph(
        cls,
        neighbours: Matrix,
        sd: Start = 1.0,
        rho: Start = 0.5,
        *,
        shape: Sequence[int] | None = None,
        years: range | None = None,
        persistence: Start | None = None,
    ) -> Self:
        """Areas that resemble their neighbours: Q = (ρ (D − W) + (1 − ρ) I) / sd².

        This is the conditional autoregression of Leroux, Lei and Breslow (2000). D has the sums of
        W's rows on its diagonal. The areas are independent at ρ = 0, and smoothest as ρ nears 1.

        Args:
            neighbours: the symmetric matrix W: 1, or a positive weight, where two areas touch.
            sd: the start of the standard deviation of an area with no neighbours at ρ = 0.
            rho: the start of ρ. Either may be a `Parameter`. The other options are the class's.
        """
        links = _symmetric(neighbours, "neighbours")
        if links.min() < 0:
            raise InputError("neighbours has negative entries. Give 1 where two areas touch.")
        matrices = [
            scipy.sparse.diags_array(links.sum(axis=1)) - links,
            scipy.sparse.eye_array(links.shape[0]),
        ]
        own = {"sd": estimated(sd, "log"), "rho": estimated(rho, "logit")}
        return cls(matrices, _leroux, own, shape=shape, years=years, persistence=persistence)

    @classmethod
    def on_lattice(
        cls,
        shape: Sequence[int],
        sd: Start = 1.0,
        rho: Start = 0.5,
        *,
        years: range | None = None,
        persistence: Start | None = None,
    ) -> Self:
        """`on_graph` for a grid of `shape`, where each cell touches the next along each axis."""
        if np.ndim(shape) != 1 or not all(isinstance(n, int | np.integer) and n > 0 for n in shape):
            raise InputError(f"The lattice's shape is {shape!r}. Give its sides, such as (20, 30).")
        links = scipy.sparse.csr_array((1, 1))
        for side in shape:
            line = scipy.sparse.csr_array(scipy.sparse.eye_array(side, k=1))
            links = scipy.sparse.kronsum(line + line.T, links)
        return cls.on_graph(links, sd, rho, shape=shape, years=years, persistence=persistence)

    @classmethod
    def on_mesh(
        cls,
        vertices: Float[np.ndarray, "vertex 2"],
        triangles: Int[np.ndarray, "triangle 3"] | None = None,
        sd: Start = 1.0,
        range: Start | None = None,
        *,
        years: "range | None" = None,
        persistence: Start | None = None,
    ) -> Self:
        """A Matérn field of smoothness 1, by the SPDE of Lindgren, Rue and Lindström (2011).

        Q = (κ⁴ C + 2 κ² G + G C⁻¹ G) / (4π κ² sd²) with κ = √8 / range, where C and G are the
        mesh's lumped mass and stiffness matrices. The variance is too large within about one range
        of the edge, so let the mesh reach that far beyond the data.

        Args:
            vertices: the coordinates of the sites, in one unit such as km.
            triangles: the three vertices of each, counted from 0. By default, Delaunay's.
            sd: the start of the field's standard deviation.
            range: the start of the distance at which the correlation is 0.14: by default a fifth
                of the mesh's width. Either may be a `Parameter`. The other options are the class's.
        """
        mass, stiffness = _finite_elements(np.asarray(vertices, float), triangles)
        matrices = [scipy.sparse.diags_array(mass), stiffness, (stiffness / mass) @ stiffness]
        reach = np.ptp(vertices, axis=0).max() / 5 if range is None else range
        own = {"sd": estimated(sd, "log"), "range": estimated(reach, "log")}
        return cls(matrices, _matern, own, years=years, persistence=persistence)

    def parameters(self) -> dict[str, Parameter]:
        return dict(self.own)

    def axes(self) -> tuple[range | None, Sequence[object] | None]:
        return (
            (range(self.shape[0]), None)
            if self.years is None
            else (self.years, range(self.shape[0]))
        )

    def start(self) -> np.ndarray:
        return np.zeros(self.shape if self.years is None else (len(self.years), *self.shape))

    def precision(self, p: Values) -> "scipy.sparse.csr_array":
        """Q at the parameters `p`, as a SciPy matrix."""
        plan, values = self._plan, np.asarray(self._values(p))
        lower = scipy.sparse.csr_array(
            (values, (plan.rows, plan.columns)), shape=(plan.size, plan.size)
        )
        return lower + scipy.sparse.tril(lower, -1).T

    def log_density(self, p: Values, x: Array) -> Array:
        plan, values, x = self._plan, self._values(p), self._shocks(p, x)
        constant = len(x) * (log_determinant_of(values, plan) - plan.size * math.log(2 * math.pi))
        if "persistence" in self.own:
            constant -= (len(x) - 1) * plan.size * jnp.log1p(-(p["persistence"] ** 2))
        counted = values * np.where(plan.diagonal, 1.0, 2.0)
        return 0.5 * (constant - jnp.sum(counted * x[:, plan.rows] * x[:, plan.columns]))

    def innovations(self, p: Values, x: Array) -> Array:
        """Each site's scaled error, given the sites that the factorisation takes after it."""
        plan, values, u = self._plan, self._values(p), self._shocks(p, x)
        halved = values * np.where(plan.diagonal, 0.5, 1.0)
        pull = jnp.zeros(u.shape).at[:, plan.rows].add(halved * u[:, plan.columns])
        pull = pull.at[:, plan.columns].add(halved * u[:, plan.rows])  # Q u
        z = whiten(factorise(values, plan), pull, plan)
        return z[:, np.argsort(plan.elimination.order)].reshape(x.shape)

    def simulate(self, key: Array, p: Values, x: Array) -> Array:
        draws = self._draws(key, p, len(self._rows(x)))
        return jnp.concatenate([draws[:1], self._run(p, draws[0], draws[1:])]).reshape(x.shape)

    def future(self, key: Array | None, p: Values, x: Array, last: int, steps: int) -> Array:
        if self.years is None:
            raise InputError("This GaussianField has no years to continue. Give it years.")
        before = self._rows(x)[last]
        draws = jnp.zeros((steps, len(before))) if key is None else self._draws(key, p, steps)
        return self._run(p, before, draws).reshape(steps, *self.shape)

    @property
    def _plan(self) -> Plan:
        return make_plan(self.entries, math.prod(self.shape), kind_of(device_for(batch=True)))

    def _values(self, p: Values) -> Array:
        weights = self.weights(p)
        if len(weights) != len(self.terms) or any(jnp.size(w) != 1 for w in weights):
            raise InputError(
                f"weights returns {sum(map(jnp.size, weights))} values for {len(self.terms)} "
                "matrices. Return one for each."
            )
        return sum(jnp.asarray(w, float) * term for w, term in zip(weights, self.terms))  # type: ignore[return-value]

    def _rows(self, x: Array) -> Float[Array, "year site"]:
        if x.shape[self.years is not None :] != self.shape:
            raise InputError(f"The field's states have shape {x.shape}. Give {self.start().shape}.")
        return jnp.reshape(x, (-1, math.prod(self.shape)))

    def _shocks(self, p: Values, x: Array) -> Float[Array, "year site"]:
        """What is new in each year: independent fields, each with the precision Q."""
        x = self._rows(x)
        if "persistence" not in self.own:
            return x
        rho = p["persistence"]
        return jnp.concatenate([x[:1], (x[1:] - rho * x[:-1]) / jnp.sqrt(1 - rho**2)])

    def _draws(self, key: Array, p: Values, count: int) -> Float[Array, "year site"]:
        plan = self._plan
        factor = factorise(self._values(p), plan)
        noise = jax.random.normal(key, (count, plan.size))
        return jax.vmap(lambda own: deviations(factor, own, plan))(noise)

    def _run(self, p: Values, before: Array, draws: Array) -> Float[Array, "year site"]:
        if "persistence" not in self.own:
            return draws

        def step(last: Array, draw: Array) -> tuple[Array, Array]:
            now = p["persistence"] * last + jnp.sqrt(1 - p["persistence"] ** 2) * draw
            return now, now

        return jax.lax.scan(step, before, draws)[1]


def _leroux(p: Values) -> list[Array]:
    return [p["rho"] / p["sd"] ** 2, (1 - p["rho"]) / p["sd"] ** 2]


def _matern(p: Values) -> list[Array]:
    squared, scale = 8 / p["range"] ** 2, 1 / (4 * math.pi * p["sd"] ** 2)
    return [scale * squared, 2 * scale, scale / squared]


def _symmetric(matrix: Matrix, name: str) -> "scipy.sparse.csr_array":
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(
            f"{name} has shape {shape}. Give a square matrix, with a row for each site."
        )
    result = scipy.sparse.csr_array(
        matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix), dtype=float
    )
    if not np.isfinite(result.data).all():
        raise InputError(f"{name} holds NaN or infinity. Give 0 where two sites are not joined.")
    if abs(result - result.T).max() > 1e-7 * abs(result).max():
        raise InputError(f"{name} is not symmetric. Give both of its triangles.")
    return (result + result.T) / 2


def _finite_elements(
    vertices: np.ndarray, triangles: np.ndarray | None
) -> "tuple[np.ndarray, scipy.sparse.csr_array]":
    """The lumped mass of each vertex and the stiffness matrix, for linear elements."""
    if vertices.ndim != 2 or vertices.shape[1] != 2 or not np.isfinite(vertices).all():
        raise InputError("Give the mesh's vertices as a table with two finite coordinates a row.")
    if np.linalg.matrix_rank(vertices - vertices[0]) < 2:
        raise InputError("The mesh's vertices lie on one line. Add some on either side of it.")
    if triangles is None:
        from scipy.spatial import Delaunay

        triangles = Delaunay(vertices).simplices
    triangles, size = np.asarray(triangles), len(vertices)
    if triangles.shape[1:] != (3,) or not np.isin(triangles, np.arange(size)).all():
        raise InputError(
            f"Give each triangle as three vertices, numbered from 0 to {size - 1}. "
            "Subtract 1 from those of a mesh that was made in R."
        )
    triangles = triangles.astype(int)
    corners = vertices[triangles]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)  # opposite each corner
    areas = np.abs(np.linalg.det(edges[:, :2])) / 2
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), size)
    with Problems() as problems:
        if len(flat := np.flatnonzero(areas <= 1e-12 * areas.max())):
            problems.add(f"The triangles {listing(flat.tolist())} have no area. Leave them out.")
        if len(loose := np.flatnonzero(mass == 0)):
            problems.add(
                f"The vertices {listing(loose.tolist())} are in no triangle, as happens to "
                "repeated ones. Leave them out."
            )
    pairs = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    local = edges @ edges.mT / (4 * areas[:, None, None])
    return mass, scipy.sparse.csr_array((local.ravel(), pairs), shape=(size, size))
