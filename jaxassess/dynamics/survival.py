"""Survival and catch within a year. The last axis is age, and mortalities are per year."""

from typing import TypeAlias

from jaxtyping import Float

from jaxassess.arrays import Array, namespace

Cells: TypeAlias = Float[Array, "*cell"] | float


def survivors(
    numbers: Float[Array, "*year age"], mortality: Float[Array, "*year age"], plus_group: bool
) -> Float[Array, "*year age-1"]:
    """Next year's numbers at every age but the youngest: N[a + 1] = N[a] · e^−Z[a].

    With a `plus_group`, the oldest age keeps its own survivors as well.

    ```python
    following = jnp.append(recruits, survivors(numbers, fishing + natural, plus_group=True))
    ```
    """
    xp = namespace(numbers, mortality)
    alive = numbers * xp.exp(-mortality)
    if not plus_group:
        return alive[..., :-1]
    return xp.concatenate([alive[..., :-2], alive[..., -2:-1] + alive[..., -1:]], axis=-1)


def log_survivors(
    log_numbers: Float[Array, "*year age"], mortality: Float[Array, "*year age"], plus_group: bool
) -> Float[Array, "*year age-1"]:
    """The log of `survivors`, from log numbers: linear in them at every age but a plus group.

    ```python
    noise = log_n[1:, 1:] - log_survivors(log_n[:-1], mortality[:-1], plus_group=True)
    ```
    """
    xp, alive = namespace(log_numbers, mortality), log_numbers - mortality
    if not plus_group:
        return alive[..., :-1]
    joining, staying = alive[..., -2:-1], alive[..., -1:]
    return xp.concatenate([alive[..., :-2], joining + xp.log1p(xp.exp(staying - joining))], axis=-1)


def mean_survival(mortality: Cells) -> Float[Array, "*cell"]:
    """(1 − e^−Z)/Z: the share alive, averaged over the year. It is 1 at Z = 0.

    ```python
    mean_numbers = numbers * mean_survival(fishing + natural)
    ```
    """
    xp = namespace(mortality)
    safe = xp.where(mortality == 0, 1.0, mortality)
    return xp.where(mortality == 0, 1.0, -xp.expm1(-safe) / safe)


def baranov_catch(numbers: Cells, fishing: Cells, natural: Cells) -> Float[Array, "*cell"]:
    """The numbers caught by fishing all year: C = N · F/Z · (1 − e^−Z), with Z = F + M.

    For one fleet among several, count the others' F in `natural`.

    ```python
    baranov_catch(1000.0, fishing=0.3, natural=0.2)  # 236.1
    ```
    """
    return numbers * fishing * mean_survival(fishing + natural)


def pope_catch(numbers: Cells, fishing: Cells, natural: Cells) -> Float[Array, "*cell"]:
    """The numbers caught if all are taken at mid-year: C = N · e^−M/2 · (1 − e^−F) (Pope 1972).

    ```python
    pope_catch(1000.0, fishing=0.3, natural=0.2)  # 234.5
    ```
    """
    xp = namespace(numbers, fishing, natural)
    return -numbers * xp.exp(-natural / 2) * xp.expm1(-fishing)
