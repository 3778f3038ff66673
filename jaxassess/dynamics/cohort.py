"""The cohort equation, and its solutions for numbers and for fishing mortality.

Every form removes the catch as if at one moment τ of the year (Gunnlaugsson 2012, Appendix):

    N = N' e^M + C e^{Mτ},    F = log(N / N') − M

N is the numbers at the start of the year and N' the survivors at its end. The forms differ in
τ alone. All functions work element by element, and mortalities are per year.
"""

from functools import partial

import jax
import jax.numpy as jnp

from jaxassess.data.arrays import Array
from jaxassess.dynamics.trajectory import mean_survival
from jaxassess.errors import unknown

# "exact" is Fry and Gulland's solution of Baranov's equation, and answers to either name.
EQUATIONS = ("pope", "maccall", "second-order", "exact", "baranov")
_FREE_OF_F = ("pope", "maccall")


def catch_factor(fishing: Array, natural: Array, equation: str = "pope") -> Array:
    """e^{Mτ}: how many fish at the start of the year each fish caught stands for."""
    if equation == "pope":
        return jnp.exp(natural / 2)
    if equation == "maccall":
        return 1 / mean_survival(natural)
    if equation == "second-order":
        return jnp.exp(natural * (1 / 2 - (natural + 2 * fishing) / 24))
    if equation in EQUATIONS:
        return mean_survival(fishing) / mean_survival(fishing + natural)
    raise unknown("cohort equation", equation, EQUATIONS)


def numbers_from_catch(
    catch: Array, fishing: Array, natural: Array, equation: str = "pope"
) -> Array:
    """The numbers at the start of the year that yield `catch` at a positive F."""
    return catch * catch_factor(fishing, natural, equation) / -jnp.expm1(-fishing)


def fishing_from_survivors(
    catch: Array, survivors: Array, natural: Array, equation: str = "pope"
) -> Array:
    """The F at which `catch` leaves `survivors`, which may be any positive number."""
    ratio = catch * jnp.exp(-natural) / survivors
    if equation in _FREE_OF_F:
        return jnp.log1p(ratio * catch_factor(0.0, natural, equation))
    return _solve(equation, True, *jnp.broadcast_arrays(ratio, natural))


def fishing_from_numbers(
    catch: Array, numbers: Array, natural: Array, equation: str = "pope"
) -> Array:
    """The F at which `numbers` yield `catch`; NaN if they are too few."""
    ratio = catch / numbers
    if equation in _FREE_OF_F:
        return -jnp.log1p(-ratio * catch_factor(0.0, natural, equation))
    return _solve(equation, False, *jnp.broadcast_arrays(ratio, natural))


def virtual_population(catch: Array) -> Array:
    """Derzhavin's minimum numbers, `[year, age]`: each cohort's catches from then on."""

    def step(later: Array, caught: Array) -> tuple[Array, Array]:
        numbers = caught + jnp.append(later[1:], 0.0)
        return numbers, numbers

    return jax.lax.scan(step, jnp.zeros(catch.shape[1]), catch, reverse=True)[1]


def _misfit(equation: str, backward: bool, fishing: Array, ratio: Array, natural: Array) -> Array:
    """Zero at the solution, and close to linear in F (backward) or concave in it (forward)."""
    factor = catch_factor(fishing, natural, equation)
    if backward:
        return fishing - jnp.log1p(ratio * factor)
    return -jnp.expm1(-fishing) / factor - ratio


def _slope(
    equation: str, backward: bool, fishing: Array, ratio: Array, natural: Array
) -> tuple[Array, Array]:
    misfit = partial(_misfit, equation, backward, ratio=ratio, natural=natural)
    return jax.jvp(misfit, (fishing,), (jnp.ones_like(fishing),))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(equation: str, backward: bool, ratio: Array, natural: Array) -> Array:
    """Newton's method, with a fixed number of steps so that it batches."""

    def step(_: int, fishing: Array) -> Array:
        misfit, slope = _slope(equation, backward, fishing, ratio, natural)
        return fishing - misfit / slope

    fishing = jax.lax.fori_loop(0, 5 if backward else 30, step, jnp.log1p(ratio))
    solved = jnp.abs(_misfit(equation, backward, fishing, ratio, natural)) < 1e-9
    return jnp.where(solved & (backward | (ratio < 1)), fishing, jnp.nan)


@_solve.defjvp
def _solve_jvp(
    equation: str, backward: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The implicit function theorem, which holds to every order because it calls `_solve`."""
    fishing = _solve(equation, backward, *primals)
    _, slope = _slope(equation, backward, fishing, *primals)
    _, shift = jax.jvp(partial(_misfit, equation, backward, fishing), primals, tangents)
    return fishing, -shift / slope
