"""Read the outer Hessian: which parameters are at a boundary, and which the data do not fix."""

from typing import NamedTuple

from jaxassess.arrays import Array, abs, namespace
from jaxassess.engine.optimiser.control import eigh

# A variance that heads for zero on the log scale never arrives. It is held once the objective
# has this little slope and curvature left, which costs about 1e-4 in log-likelihood.
_TAIL_SLOPE = 2e-4
_TAIL_CURVATURE = 2e-3
_SINGULAR = 1e-8  # an eigenvalue of the Hessian scaled to a unit diagonal
_VAGUE = 100.0  # a standard error on a log or logit scale


class Space(NamedTuple):
    """Where the optimiser may go. Each field is `[P]`, on the working scale."""

    lower: Array
    upper: Array
    home: Array  # the default start
    transformed: Array  # on a log or logit scale, where 1 is a fair step
    two_sided: Array  # on a logit scale, where both ends are boundaries

    @property
    def moving(self) -> Array:
        return self.lower < self.upper

    def unit(self, x: Array) -> Array:
        """The size of a fair step."""
        xp = namespace(x)
        return xp.where(self.transformed, 1.0, xp.maximum(1.0, abs(x) / 5))

    def blocked(self, x: Array, direction: Array) -> Array:
        """Which elements cannot move along `direction`."""
        below = (x <= self.lower) & (direction <= 0)
        return ~self.moving | below | ((x >= self.upper) & (direction >= 0))

    def offset(self, x: Array) -> Array:
        """How far each element has gone towards an end of its range."""
        return x - namespace(x).where(self.two_sided, 0.0, self.home)

    def faint(self, x: Array, gradient: Array, diagonal: Array) -> Array:
        """Which elements hardly affect the objective. One that may be a user's own log counts."""
        level = (abs(gradient) < _TAIL_SLOPE) & (abs(diagonal) < _TAIL_CURVATURE)
        # In large units a slope is small too, but there Newton's step still promises a gain.
        logged = (abs(x) < 40) & (gradient**2 < 0.01 * abs(diagonal) + 1e-20)
        return self.moving & level & (self.transformed | logged)

    def in_tail(self, x: Array, gradient: Array, diagonal: Array) -> Array:
        """Which elements are sliding down an exponential tail: Newton's step does not shrink."""
        offset = self.offset(x)
        outward = (gradient * offset < 0) & (self.transformed | (abs(offset) > 2))
        outward |= self.transformed & ~self.two_sided & (gradient > 0) & (offset == 0)
        sliding = abs(gradient) > 0.05 * diagonal
        return self.faint(x, gradient, diagonal) & outward & sliding


class Curvature(NamedTuple):
    """What a Hessian says at a point."""

    positive: Array  # [P, P] a positive definite stand-in, for taking steps
    smallest: Array  # the least eigenvalue among the free parameters, scaled to a unit diagonal
    error: Array  # of those eigenvalues, judged by the Hessian's asymmetry
    whitener: Array  # [P, P] the squared length of a gradient times this is its Newton decrement
    covariance: Array  # [P, P] within the directions that are determined
    flat: Array  # [P, P] columns along which the objective is level, padded with zeros
    free: Array
    at_boundary: Array
    not_identified: Array
    frozen: Array  # with no effect at all


def read_curvature(hessian: Array, x: Array, gradient: Array, space: Space) -> Curvature:
    """Classify each parameter, and invert the Hessian of those that are free."""
    xp = namespace(x)
    diagonal = xp.diagonal(hessian)
    frozen = space.moving & (gradient == 0) & xp.all(hessian == 0, axis=0)
    bound = space.moving & space.blocked(x, -gradient) & ~frozen
    offset = space.offset(x)
    lost = space.faint(x, gradient, diagonal) & space.transformed & (abs(offset) > 3)
    lost &= (diagonal > 0) | (abs(gradient) < 1e-6)
    tail = (space.in_tail(x, gradient, diagonal) | lost) & ~frozen & ~bound
    # Zero is a boundary, but a scale that grows without limit is no estimate at all.
    at_end = xp.where(space.two_sided, abs(offset) > 2, offset <= 0)
    free = space.moving & ~(frozen | bound | tail)

    scale = xp.where(diagonal == 0, 1.0, abs(diagonal)) ** -0.5
    scaled = xp.where(free[:, None] & free, hessian * xp.outer(scale, scale), xp.eye(len(x)))
    error = xp.max(abs(scaled - scaled.T))
    values, axes = eigh(xp, scaled)
    sizes = xp.maximum(abs(values), _SINGULAR)
    directions = xp.where(free, scale, 0.0)[:, None] * axes
    slopes = gradient @ directions

    drifting = abs(directions @ (slopes / sizes)) > 0.05 * space.unit(x)
    spread = abs(directions) / xp.sqrt(sizes) * (space.transformed | drifting)[:, None]
    level = (values < _SINGULAR + 3 * error) | xp.any(spread > _VAGUE, axis=0)
    unknown = frozen | (tail & ~at_end)
    involved = free & (xp.sum(axes**2 * level, axis=1) > 1e-3)
    return Curvature(
        positive=(axes * sizes) @ axes.T / xp.outer(scale, scale),
        smallest=values[0],
        error=error,
        whitener=directions / xp.sqrt(sizes),
        covariance=(directions * xp.where(level, 0.0, 1 / sizes)) @ directions.T,
        flat=directions * level,
        free=free,
        at_boundary=bound | (tail & at_end),
        not_identified=involved | (unknown & ~frozen),
        frozen=frozen,
    )
