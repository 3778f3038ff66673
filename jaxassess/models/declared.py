"""A model's declared processes, laid on its stock's years and carried past them.

A future year is found with the model's own equations: the continued states take the place of one
year's, and `Model.trajectory` says what they make of that year. This is exact when a year's
states act on that year alone, which `future_notes` checks.
"""

import zlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData
from jaxassess.dynamics.survival import survivors
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, listing
from jaxassess.processes.process import Process, within

if TYPE_CHECKING:
    from jaxassess.models.model import Model

BIOLOGY = ("natural_mortality", "stock_weight", "maturity", "catch_weight")


def each(
    model: "Model", p: Values, states: Values, data: StockData
) -> Iterator[tuple[str, Process, Values, Array]]:
    """Each declared process's name, the process, its own parameters, and its states."""
    for name, process in model.processes(data).items():
        own = within(p, name)
        if name not in states:
            raise left_out(model, "states", name)
        if not all(short in own for short in process.parameters()):
            raise left_out(model, "parameters", name)
        yield name, process, own, states[name]


def left_out(model: "Model", method: str, name: str) -> InputError:
    """The error for a method that replaces the protocol's own, and so loses a process."""
    return InputError(
        f"{model.label}.{method} leaves out the process {name!r}. Add your own to what "
        f"super().{method}(...) gives."
    )


def starts(model: "Model", data: StockData) -> tuple[Values, Values]:
    """Parameters and states of the right shapes, to trace the model with."""
    with np.errstate(all="ignore"):
        p: Values = {n: jnp.asarray(v.start, float) for n, v in model.parameters(data).items()}
        return p, {name: jnp.asarray(x, float) for name, x in model.states(data).items()}


def require_densities(model: "Model", data: StockData) -> None:
    """Refuse a `state_log_density` that never reads one of the processes."""
    for name, process in model.processes(data).items():

        def density(x: Array, name: str = name) -> Values:
            p, states = starts(model, data)
            return {"": jnp.asarray(model.state_log_density(p, states | {name: x}, data), float)}

        if not dependent(density, process.start()):
            raise left_out(model, "state_log_density", name)


def key_of(key: Array, name: str) -> Array:
    """A key by name, so that one more process changes no other's draws."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


def on_grid(name: str, process: Process, values: Array, data: StockData) -> Values:
    """A process's innovations as `[year]` or `[year, age]` arrays over the stock's, by name."""

    def placed(values: Array, labels: list[object], wanted: range) -> Array:
        at = [labels.index(label) if label in labels else len(labels) for label in wanted]
        return jnp.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[np.array(at)]

    years, columns = _years(process, values, data), process.axes()[1]
    if not set(years) & set(data.years):  # no time series: show it in the first year
        years, columns, values = data.years[:1], years, values[None]
    by_year = placed(values, list(years), data.years)
    if by_year.ndim == 1:
        return {name: by_year}
    by_year = by_year.reshape(len(data.years), -1)
    if columns is None or len(columns) != by_year.shape[1]:
        columns = data.ages if by_year.shape[1] == len(data.ages) else None
    if columns is not None and all(label in data.ages for label in columns):
        return {name: placed(by_year.T, list(columns), data.ages).T}
    return {f"{name}[{c}]": by_year[:, i] for i, c in enumerate(columns or range(by_year.shape[1]))}


def running(
    model: "Model", p: Values, states: Values, data: StockData, row: int
) -> Iterator[tuple[str, Process, Values, Array, int]]:
    """As `each`, for the processes that reach the stock's `row`, with their own row for it."""
    for name, process, own, x in each(model, p, states, data):
        if data.years[row] in (years := _years(process, x, data)):
            yield name, process, own, x, years.index(data.years[row])


def _years(process: Process, x: Array, data: StockData) -> range:
    return process.axes()[0] or range(data.years.start, data.years.start + len(x))


def future(
    model: "Model", following: Values, p: Values, states: Values, data: StockData, row: int
) -> Values:
    """What the `following` states set in each of their years, as `Model.future` gives it."""
    if not following:
        return {}
    rows = {name: last for name, *_, last in running(model, p, states, data, row)}

    def year(now: Values) -> Values:
        changed = {name: jnp.asarray(states[name]).at[rows[name]].set(now[name]) for name in rows}
        return _year(model, p, states | changed, data, row)

    reached = dependent(year, {name: following[name][0] for name in rows})
    found = {name: values for name, values in jax.vmap(year)(following).items() if name in reached}
    if "catch_weight" in found:
        found["catch_weight"] = jnp.swapaxes(found["catch_weight"], 0, 1)
    if found.keys() <= set(BIOLOGY):
        return found
    now, earlier = _responses(model, p, states, data, row)
    for name, unset in (("recruitment", np.nan), ("deviations", 1.0)):
        if name in found:
            found[name] = jnp.where(now[name] & ~earlier[name], found[name], unset)
    if "fishing_mortality" in found:
        held = _year(model, p, states, data, row)["fishing_mortality"]
        fishing = jnp.where(now["fishing_mortality"], found["fishing_mortality"], held)
        found["fishing_mortality"] = jnp.where(earlier["fishing_mortality"].any(), jnp.nan, fishing)
    return found


def future_notes(
    model: "Model", p: Values, states: Values, data: StockData, row: int, years: int
) -> list[str]:
    """What `future` assumes or leaves behind. It raises where `future` would be wrong."""
    continued = list(running(model, p, states, data, row))
    notes = [n for _, process, _, _, last in continued for n in process.future_notes(last, years)]
    given = cache(lambda: jax.eval_shape(lambda: model.future(None, p, states, data, row, years)))
    for name in sorted(states.keys() - model.processes(data).keys()):

        def year(x: Array, name: str = name) -> Values:
            return _year(model, p, states | {name: x}, data, row)

        reached = dependent(year, states[name])
        if held := [q.replace("_", " ") for q in BIOLOGY if q in reached and q not in given()]:
            notes.append(
                f"The states {name} are NOT CARRIED into the future, so {listing(held)} has no "
                "process noise there. To carry them, declare them in the model's processes method."
            )
    for name, process, _, x in each(model, p, states, data):
        if (own := _years(process, x, data))[-1] in data.years[:row]:
            notes.append(
                f"The process {name} ends in {own[-1]}, and is NOT CARRIED into the future. To "
                "carry it, label each state with the year in which it acts."
            )
    if not continued:
        return notes
    earlier = jax.device_get(_compiled_responses(model, p, states, data, row)[1])
    lagged = [name.replace("_", " ") for name in BIOLOGY if np.any(earlier.get(name, False))]
    lagged += ["survival"] * bool(earlier.get("deviations", np.zeros(1))[1:].any())
    if lagged:
        raise InputError(
            f"In {model.label}, {listing(lagged)} depends on the states of earlier years, so it "
            "cannot be carried into the future. Let each year's states act on that year alone "
            "(declare a RandomWalk, and do not add up its steps), or give it a future method."
        )
    curve = model.replaces("stock_recruit")
    if "deviations" in earlier and (earlier["deviations"][0] if curve else earlier["recruitment"]):
        notes.append(
            "The recruitment process is NOT CARRIED into the future, because recruits depend on "
            "the states of earlier years. If that is through SSB, give the model a stock_recruit "
            "method."
        )
    return notes


def _year(model: "Model", p: Values, states: Values, data: StockData, row: int) -> Values:
    """One year of the trajectory, under the names of `Model.future`."""
    trajectory = model.trajectory(p, states, data)
    tables = {name: getattr(trajectory, name) for name in (*BIOLOGY, "fishing_mortality")}
    found = {name: table[..., row, :] for name, table in tables.items() if table is not None}
    if model.replaces("advance") or not row:  # it has its own noise
        return found
    numbers, mortality = trajectory.numbers, trajectory.total_mortality
    recruits = model.stock_recruit(p, trajectory.ssb(data)[max(row - data.ages.start, 0)])
    expected = jnp.append(
        recruits, survivors(numbers[row - 1], mortality[row - 1], data.plus_group)
    )
    return found | {"recruitment": numbers[row, 0], "deviations": numbers[row] / expected}


def _responses(
    model: "Model", p: Values, states: Values, data: StockData, row: int
) -> tuple[Values, Values]:
    """Which cells of a year move with that year's declared states, and which with earlier ones."""
    rows = {name: last for name, *_, last in running(model, p, states, data, row)}

    def year(shifts: Array) -> Values:
        moved: Values = {}
        for name, last in rows.items():
            x, order = states[name], np.arange(len(states[name]))
            by_row = shifts[0] * (order == last) + shifts[1] * (order < last)
            # Uneven, so that no contrast among the states hides it.
            uneven = np.random.default_rng(len(moved)).uniform(0.5, 1, x.shape)
            moved[name] = x + by_row.reshape(-1, *(1,) * (x.ndim - 1)) * uneven
        before = model.trajectory(p, states | moved, data).numbers[:row]
        return _year(model, p, states | moved, data, row) | {"before": before}

    found = jax.vmap(year)(0.1 * np.eye(3, 2, -1))
    moves = {name: jnp.abs(v[1:] - v[0]) > 1e-9 * jnp.abs(v[0]) for name, v in found.items()}
    # Where a year's states change earlier numbers, the stock is calculated backwards from its
    # catches, as in a VPA. Its recruits, survival and F then follow no process.
    backwards = moves.pop("before")[0].any()
    now: Values = {name: m[0] & (~backwards | (name in BIOLOGY)) for name, m in moves.items()}
    return now, {name: m[1] for name, m in moves.items()}


_compiled_responses = compiled(_responses)


def dependent(function: Callable[..., Values], argument: Array | Values) -> set[str]:
    """The results of `function` that are computed from its `argument`. Nothing is run."""
    reached: set[str] = set()

    @jax.custom_jvp
    def watched(results: Values) -> Values:
        return results

    def record(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
        reached.update(name for name, t in tangents[0].items() if not isinstance(t, SymbolicZero))
        return primals[0], primals[0]

    watched.defjvp(record, symbolic_zeros=True)
    jax.eval_shape(lambda x: jax.jvp(lambda x: watched(function(x)), (x,), (x,)), argument)
    return reached
