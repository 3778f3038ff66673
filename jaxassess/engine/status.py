"""How a solve ended. Compiled code carries the number; people read the message."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    NOT_FINITE = 1
    NO_MODE = 2
    PATTERN = 3
    GRADIENT = 4
    NOT_IDENTIFIED = 5
    SADDLE = 6
    KINK = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The gradient is small and the Hessian is positive definite.",
    Status.NOT_FINITE: (
        "The objective or a derivative is not finite. Check the starting values, and that masked "
        "cells hold no NaN."
    ),
    Status.NO_MODE: (
        "The random effects have no mode with a positive definite Hessian. Check that data or a "
        "prior informs every one, or start nearer."
    ),
    Status.PATTERN: (
        "The Hessian has entries outside the pattern that was found. Build the marginal again "
        "from these parameters and data."
    ),
    Status.GRADIENT: (
        "The optimiser stopped where the gradient is not small, so there are no standard errors. "
        "Try other starting values, bounds, or a simpler model."
    ),
    Status.NOT_IDENTIFIED: (
        "The data do not determine some parameters. Fix or share them, or add data that inform "
        "them."
    ),
    Status.SADDLE: "The optimiser stopped at a saddle point. Try other starting values.",
    Status.KINK: (
        "The mode of the random effects lies on a kink in the density, where the Laplace "
        "approximation does not hold. Round the corner, as the smooth hockey stick does."
    ),
}
