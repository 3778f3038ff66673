"""Shared groups in which some members have no data."""

import dataclasses
from collections.abc import Sequence

from jaxassess.engine.parameters import Layout, Parameter


def free_shared(
    parameters: dict[str, Parameter], shared: Sequence[Sequence[str]], assumed: Sequence[str] = ()
) -> dict[str, Parameter]:
    """A parameter with no data of its own is estimated if it is shared with one that has some.

    Left fixed, it would hold its whole group at a starting value. Those named in `assumed` are
    fixed on purpose, and stay so.
    """
    layout = Layout(parameters)
    declared = layout.join({name: p.fixed for name, p in parameters.items()}) > 0
    if not (shared and declared.any()):
        return parameters
    kept = [i for name in assumed for i in layout.find(name)]
    groups = [
        [i for name in ([group] if isinstance(group, str) else group) for i in layout.find(name)]
        for group in shared
    ]
    idle = declared.copy()
    idle[kept] = False
    for members in groups * len(groups):  # repeated, because groups may overlap in a chain
        idle[members] = idle[members].all()
    idle[kept] = declared[kept]
    fixed = layout.split(idle)
    return {name: dataclasses.replace(p, fixed=fixed[name]) for name, p in parameters.items()}
