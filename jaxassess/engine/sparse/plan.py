"""A plan takes a sparse Hessian from a few products to its factorisation, and back."""

import functools
import hashlib
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import jax
import numpy as np
import scipy
from jaxtyping import PyTree

from jaxassess.engine.cache import recall
from jaxassess.engine.sparse import supernodes
from jaxassess.engine.sparse.colouring import Colouring, Copies, colour, copies_of
from jaxassess.engine.sparse.elimination import Elimination
from jaxassess.engine.sparse.graph import (
    Graph,
    cyclic_order,
    dissection_order,
    front_width,
    graph_of,
    lower_entries,
    narrow_order,
)
from jaxassess.engine.sparse.levels import Levels
from jaxassess.engine.sparse.pattern.dependence import distinct
from jaxassess.engine.sparse.pattern.reading import read_pattern, read_sources
from jaxassess.engine.sparse.peeling import Peeling, peel
from jaxassess.engine.sparse.supernodes import Prices
from jaxassess.engine.sparse.sweep import Sweep
from jaxassess.engine.staged import Density, Joint, Staged
from jaxassess.errors import InputError, require_choice

DEVICES = ("cpu", "gpu")
_PRICES = {"cpu": Prices(front=1500, batch=4e5), "gpu": Prices(front=1500, batch=4e6)}
_SWEEP_PRICE = 0.15  # of each multiplication, in the same units
_NARROW = 40  # a front up to this wide is swept without looking further
_LONG = 1e7  # multiplications in a sweep, beyond which more loops are worth compiling
_CORE = 0.8  # the largest share of the states that peeling may leave
_MANY_COLOURS = 16
_MOST_PLANS = 16

_plans: OrderedDict[Hashable, "Plan"] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Plan:
    """A matrix on the pattern is given by its values at `rows` and `columns`, its lower half."""

    entries: np.ndarray  # the whole pattern, as sorted row * n + column
    rows: np.ndarray
    columns: np.ndarray
    order: np.ndarray  # [n] that keeps the front narrow
    colouring: Colouring
    device: str
    copies: Copies | None = None
    strays: bool = False  # whether the density may index an array beyond its end

    @property
    def size(self) -> int:
        return len(self.order)

    @functools.cached_property
    def digest(self) -> str:
        """Stands for the whole plan."""
        parts = (self.entries, self.device, self.colouring.together, self.copies)
        return _digest(*jax.tree.leaves(parts))

    @functools.cached_property
    def elimination(self) -> Elimination:
        return _choose_elimination(graph_of(self.entries, self.size), self.order, self.device)

    def on(self, device: str) -> "Plan":
        """The plan for the same Hessian on `device`."""
        require_choice("device", device, DEVICES)
        return self if device == self.device else self._elsewhere

    @functools.cached_property
    def _elsewhere(self) -> "Plan":
        return replace(self, device="gpu" if self.device == "cpu" else "cpu")

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """For each state, the number of its group. No entry joins two groups."""
        return scipy.sparse.csgraph.connected_components(
            graph_of(self.entries, self.size), directed=False
        )[1]

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """Which values are on the diagonal. They come in the order of the states."""
        return self.rows == self.columns

    @functools.cached_property
    def witnesses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Random vectors a and b to check the pattern, and what each value adds to a'Hb."""
        a, b = np.random.default_rng(0).uniform(0.5, 1.5, (2, self.size))
        weights = a[self.rows] * b[self.columns] + a[self.columns] * b[self.rows]
        return a, b, np.where(self.diagonal, weights / 2, weights)


def plan_for(
    joint: Joint,
    theta: PyTree,
    states: np.ndarray,
    *,
    data: PyTree = None,
    device: str = "cpu",
    covering: Plan | None = None,
) -> Plan:
    """The plan for the Hessian of the scalar `joint(theta, states)` in the flat `states`.

    It traces `joint` once and compiles nothing.

    Args:
        theta: the plan holds for all values of its floats. Its integers and booleans are constants.
        data: the part of `theta` that holds data. Its masks and counts may change too, though not
            its indices; nor the zeros of a matrix that would otherwise fill the pattern.
        device: `"cpu"` or `"gpu"`. Either plan runs anywhere, with the same answers.
        covering: an earlier plan, whose pattern is taken in.
    """
    pattern = read_pattern(joint, theta, len(states), data)
    entries = pattern.entries if covering is None else np.append(pattern.entries, covering.entries)
    plan = make_plan(distinct(entries), len(states), device, pattern.work)
    if covering is None and plan.colouring.size > _MANY_COLOURS:
        copies = _find_copies(joint, theta, plan, data, pattern.trust)
        if copies and 4 * copies.colouring.size < plan.colouring.size:
            copied = replace(plan, copies=copies)
            plan = recall(_plans, copied.digest, lambda: copied, _MOST_PLANS)
    plan = replace(plan, strays=True) if pattern.strays else plan
    assert plan.elimination  # made here, and not in the middle of a trace
    return plan


def make_plan(entries: np.ndarray, size: int, device: str = "cpu", work: int = 0) -> Plan:
    """The plan for a symmetric pattern with its diagonal, whose density computes `work` numbers."""
    require_choice("device", device, DEVICES)
    coarse = 4 ** (int(work).bit_length() // 2)  # so that a small change keeps the plan

    def build() -> Plan:
        graph = graph_of(entries, size)
        order = narrow_order(graph)
        return Plan(entries, *lower_entries(graph), order, colour(graph, order, coarse), device)

    return recall(_plans, _digest(entries, device, coarse), build, _MOST_PLANS)


def kind_of(device: jax.Device) -> str:
    """Which plan suits a device."""
    return "cpu" if device.platform == "cpu" else "gpu"


def _digest(*parts: np.ndarray | str | int) -> str:
    return hashlib.sha256(b" ".join(np.asarray(part).tobytes() for part in parts)).hexdigest()


def _find_copies(
    joint: Joint, theta: PyTree, plan: Plan, data: PyTree, trust: int
) -> Copies | None:
    sizes: list[int] = []

    def density(theta: PyTree) -> Density:
        own = Staged(lambda _, u: joint(theta, u), (), np.zeros(plan.size)).at(())
        sizes[:] = own.copy_sizes
        return own

    sources = read_sources(lambda t, u: density(t).with_copies(u), theta, plan.size, data, trust)
    if sum(sizes) < 2 * plan.size or sources.max() >= plan.size:
        return None
    try:
        larger = read_pattern(lambda t, v: density(t).of_copies(v), theta, len(sources), data)
    except InputError:
        return None
    if len(larger.entries) > plan.colouring.size * len(sources) / 4:
        return None
    own = plan.rows * plan.size + plan.columns
    return copies_of(own, larger.entries, sources, tuple(sizes), larger.work)


def _choose_elimination(graph: Graph, narrow: np.ndarray, device: str) -> Elimination:
    """On a CPU, peel off the effects with few neighbours if a sweep would be wide or long."""
    size, width = len(narrow), front_width(graph, narrow)
    if device == "cpu" and (width > _NARROW or size * width**2 > _LONG):
        rounds, left, rest = peel(graph, _NARROW)
        if len(left) < _CORE * size:
            return Peeling(graph, rounds, left, rest, _whole(rest, narrow_order(rest), device))
    return _whole(graph, narrow, device)


def _whole(graph: Graph, narrow: np.ndarray, device: str) -> Elimination:
    """The cheapest of a sweep in the order `narrow`, its cyclic reduction, and nested dissection.

    A GPU never sweeps: it would launch kernels for every pivot.
    """
    size, width, prices = len(narrow), front_width(graph, narrow), _PRICES[device]
    if device == "cpu" and 1 < width <= _NARROW:
        return Sweep(graph, narrow)
    orders = [cyclic_order(graph, narrow)] if width <= 2 * _NARROW else []
    orders += [dissection_order(graph)] if width > 1 else []
    trees = [(supernodes.batches(graph, order, prices), order) for order in orders]
    tree, order = min(trees, key=lambda found: supernodes.cost(found[0], prices))
    sweep = _SWEEP_PRICE * size * width**2 + prices.batch
    if device == "cpu" and len(tree) > 1 and sweep < supernodes.cost(tree, prices):
        return Sweep(graph, narrow)
    return Levels(graph, order, tree)
