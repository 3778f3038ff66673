"""Stock-recruit curves: the median recruits that a spawning biomass S gives."""

from typing import TypeAlias

from jaxtyping import Float

from jaxassess.arrays import Array, namespace

Number = Array | float
Spawners: TypeAlias = Float[Array, "*year"] | float


def ricker(ssb: Spawners, alpha: Number, beta: Number) -> Float[Array, "*year"]:
    """αS·e^−βS (Ricker 1954). α is the recruits per unit of SSB at low SSB; the peak is at 1/β.

    ```python
    ricker(ssb, alpha=2.0, beta=1e-5)
    ```
    """
    return alpha * ssb * namespace(ssb, alpha, beta).exp(-beta * ssb)


def beverton_holt(ssb: Spawners, alpha: Number, beta: Number) -> Float[Array, "*year"]:
    """αS/(1 + βS) (Beverton and Holt 1957). It starts with the slope α and levels off at α/β.

    ```python
    beverton_holt(ssb, alpha=2.0, beta=1e-5)
    ```
    """
    return namespace(ssb, alpha, beta).divide(alpha * ssb, 1 + beta * ssb)


def hockey_stick(ssb: Spawners, level: Number, breakpoint: Number) -> Float[Array, "*year"]:
    """level · min(S/B, 1): proportional to SSB up to the `breakpoint` B, and constant above it.

    Its kink can trouble an optimiser. The two other hockey sticks are smooth.

    ```python
    hockey_stick(ssb, level=2e5, breakpoint=1e5)
    ```
    """
    return level * namespace(ssb, level, breakpoint).minimum(ssb / breakpoint, 1.0)


def smooth_hockey_stick(
    ssb: Spawners, level: Number, breakpoint: Number, gamma: Number
) -> Float[Array, "*year"]:
    """A hockey stick whose corner is rounded over about γ units of SSB (Mesnil and Rochet 2010).

    R = h · (S + √(B² + γ²/4) − √((S − B)² + γ²/4)), with h such that R levels off at `level`:
    level = h · (B + √(B² + γ²/4)).

    ```python
    smooth_hockey_stick(ssb, level=2e5, breakpoint=1e5, gamma=1e4)
    ```
    """
    corner = (breakpoint**2 + gamma**2 / 4) ** 0.5
    away = ((ssb - breakpoint) ** 2 + gamma**2 / 4) ** 0.5
    # The same curve, without the difference of large numbers at low SSB.
    return 2 * level * ssb / (ssb + corner + away)


def logistic_hockey_stick(
    ssb: Spawners, alpha: Number, breakpoint: Number, theta: Number
) -> Float[Array, "*year"]:
    """A hockey stick whose slope falls from α to 0 along a logistic (Barrowman and Myers 2000).

    R = αθB · (1 + e^(−1/θ)) · (S/θB − log((1 + e^((S − B)/θB)) / (1 + e^(−1/θ)))). The corner
    at the `breakpoint` B is sharp for a small θ.

    ```python
    logistic_hockey_stick(ssb, alpha=2.0, breakpoint=1e5, theta=0.1)
    ```
    """
    xp, width = namespace(ssb, alpha, breakpoint, theta), theta * breakpoint
    rise = xp.logaddexp(0.0, 1 / theta) - xp.logaddexp(0.0, (breakpoint - ssb) / width)
    return alpha * width * (1 + xp.exp(-1 / theta)) * rise


def log_ricker(ssb: Array, alpha: Number, beta: Number) -> Array:
    """The log of `ricker`, finite where the curve itself underflows."""
    xp = namespace(ssb, alpha, beta)
    return xp.log(alpha) + xp.log(ssb) - beta * ssb


def log_beverton_holt(ssb: Array, alpha: Number, beta: Number) -> Array:
    """The log of `beverton_holt`."""
    xp = namespace(ssb, alpha, beta)
    return xp.log(alpha) + xp.log(ssb) - xp.log1p(beta * ssb)
