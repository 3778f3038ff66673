"""Running a tape. Each value has a numbered slot, and none is changed in place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import is_
from typing import NamedTuple

import numpy as np

from jaxassess.arrays import Array

Slots = list[np.ndarray | None]


class Step(NamedTuple):
    function: Callable[..., object]
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]  # several, for a function that gives a sequence
    spent: tuple[int, ...] = ()  # the slots that no later step reads


class Block(NamedTuple):
    inputs: Sequence[int]
    steps: list[Step]
    outputs: Sequence[int]

    def run(self, values: Slots, arguments: Sequence[np.ndarray | None]) -> Slots:
        for slot, argument in zip(self.inputs, arguments, strict=True):
            values[slot] = argument
        read = values.__getitem__
        for function, inputs, outputs, spent in self.steps:
            if isinstance(outputs, int):
                values[outputs] = function(*map(read, inputs))  # type: ignore[call-overload]
            else:
                found = function(values, [*map(read, inputs)])
                for slot, result in zip(outputs, found):  # type: ignore[call-overload]
                    values[slot] = result
            for slot in spent:
                values[slot] = None
        return [*map(read, self.outputs)]


@dataclass(frozen=True)
class Loop:
    """Its inputs are the carry, and then whatever the two blocks read from outside."""

    going: Block
    body: Block

    def __call__(self, values: Slots, inputs: Slots) -> Slots:
        carry = inputs[: len(self.body.inputs)]
        while self.going.run(values, carry)[0]:
            carry = self.body.run(values, carry)
        return carry


@dataclass(frozen=True)
class Scan:
    """Its inputs are the carry, the arrays to run along, and what the body reads from outside."""

    body: Block
    carried: int
    turns: range

    def __call__(self, values: Slots, inputs: list) -> Slots:
        carry, along = inputs[: self.carried], inputs[self.carried : len(self.body.inputs)]
        rows = []
        for turn in self.turns:
            found = self.body.run(values, [*carry, *(array[turn] for array in along)])
            carry = found[: self.carried]
            rows.append(found[self.carried :])
        return [*carry, *map(np.array, zip(*rows[:: self.turns.step]))]


def call_compiled(_: Slots, inputs: list) -> list[np.ndarray]:
    """The first input is the program."""
    return [*map(np.asarray, inputs[0](*inputs[1:]))]


class Tape:
    """`setup` takes the compiled pieces and the data. It runs again only when they change."""

    def __init__(self, constants: Slots, setup: Block, main: Block) -> None:
        self._constants, self._setup, self._main = constants, setup, main
        self._last: tuple[Sequence[object], Slots] | None = None

    def __reduce__(self) -> tuple[type, tuple[Slots, Block, Block]]:
        return Tape, (self._constants, self._setup, self._main)

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Array | Callable[..., Sequence[Array]]) -> list[np.ndarray]:
        count, last = len(self._setup.inputs), self._last
        if last is None or not all(map(is_, last[0], arguments)):
            held, values = arguments[:count], self._constants.copy()
            self._setup.run(values, [x if callable(x) else np.asarray(x) for x in held])  # type: ignore[misc]
            self._last = last = held, values
        results = self._main.run(last[1].copy(), [*map(np.asarray, arguments[count:])])
        return [*map(np.array, results)]
