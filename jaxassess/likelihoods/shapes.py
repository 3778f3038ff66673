"""Refuse shapes that would broadcast into a wrong number. They are static, so a trace can too."""

import numpy as np
from numpy.typing import ArrayLike

from jaxassess.errors import InputError


def require_shape(part: object, shape: tuple[int, ...], **given: ArrayLike) -> None:
    """Each of the arguments `given` to `part` must have just this shape."""
    for name, value in given.items():
        if np.shape(value) != shape:
            remedy = f"Give it the shape {shape}." if shape else "Give one number."
            raise misshapen(part, name, value, remedy)


def require_within(part: object, shape: tuple[int, ...], **given: ArrayLike | None) -> None:
    """Each must broadcast to `shape`, and not enlarge it as `[year]` does `[year, 1]`."""
    for name, value in given.items():
        if value is None:
            continue
        if isinstance(value, list | tuple):
            raise misshapen(part, name, value, "Give it as an array, with jnp.array.")
        own = np.shape(value)
        if len(own) > len(shape) or any(n not in (1, m) for n, m in zip(own[::-1], shape[::-1])):
            remedy = f"Give one number, or an array that broadcasts to {shape}."
            if len(shape) > 1 and own == shape[:1]:
                remedy += " Values by year go in a column, as x[:, None]."
            raise misshapen(part, name, value, remedy)


def misshapen(part: object, name: str, value: ArrayLike, remedy: str) -> InputError:
    """The error for an argument of `part`, which is an object or a function's name."""
    owner = part if isinstance(part, str) else type(part).__name__
    return InputError(f"In {owner}, {name} has the shape {np.shape(value)}. {remedy}")
