"""Turning a jaxpr into a tape.

Nothing is computed twice, nor inside a loop that it does not depend on, and a broadcast is put off
for as long as NumPy can do it on the way. What NumPy cannot do, or would do slowly, as a long scan,
is left to XLA as a small program of its own: a piece.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxassess.arrays import Array
from jaxassess.engine import program
from jaxassess.engine.compiler import TIGHT_LOOP
from jaxassess.engine.tape import rules
from jaxassess.engine.tape.replay import Block, Loop, Scan, Slots, Step, Tape, call_compiled

_SHORT = 200  # elements
_FEW_TURNS = 64  # of a scan: a fit then runs it for less time than it takes to compile
_OPENED = program.CALLS | {"custom_jvp_call", "custom_vjp_call"}


@dataclass(frozen=True, eq=False)
class Piece:
    """An equation that is left to XLA, as a function."""

    eqn: JaxprEqn

    def __call__(self, *inputs: Array) -> list[Array]:
        return program.apply(self.eqn, inputs, {})

    @property
    def tight(self) -> bool:
        """Whether it is a short loop of very many turns, which is worth optimising at once."""
        return self.eqn.params.get("name") == TIGHT_LOOP

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        avals = map(program.aval_of, self.eqn.invars)
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]


def can_record(traced: ClosedJaxpr) -> bool:
    """Whether NumPy can hold all its values, which rules out random keys, and it has no effects."""

    def plain(eqns: Sequence[JaxprEqn]) -> bool:
        kinds = {getattr(v.aval, "dtype", None) for e in eqns for v in (*e.invars, *e.outvars)}
        inner = (jaxpr for eqn in eqns for jaxpr in jaxprs_in_params(eqn.params))
        numbers = all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in kinds)
        return numbers and all(plain(jaxpr.eqns) for jaxpr in inner)

    return not traced.effects and plain(traced.jaxpr.eqns)


def record(traced: ClosedJaxpr, held: int) -> tuple[Tape, list[Piece]]:
    """The tape takes the compiled pieces, and then the arguments. The first `held` are data."""
    recorder, shapes = _Recorder(), [aval.shape for aval in traced.in_avals]
    data = [recorder.slot(shape, 0) for shape in shapes[:held]]
    main = recorder.block(traced, data, shapes[held:])
    main, read = _pruned(main)
    setup = _pruned(Block((), recorder.open[0], sorted(read)))[0]
    read.update(slot for step in setup.steps for slot in step.inputs)
    pieces = {slot: piece for slot, piece in recorder.pieces.values() if slot in read}
    constants = [value if slot in read else None for slot, value in enumerate(recorder.constants)]
    return Tape(constants, setup._replace(inputs=[*pieces, *data]), main), [*pieces.values()]


class _Recorder:
    """A slot's shape is that of the array in it, which may yet have to be broadcast."""

    def __init__(self) -> None:
        self.constants: Slots = []
        self.open: list[list[Step]] = [[]]  # the steps so far of each enclosing block
        self.pieces: dict[Hashable, tuple[int, Piece]] = {}
        self._shapes: list[rules.Shape] = []
        self._depths: list[int] = []
        self._seen: dict[Hashable, list[int]] = {}

    def slot(self, shape: rules.Shape, depth: int, value: np.ndarray | None = None) -> int:
        self._shapes.append(shape)
        self._depths.append(depth)
        self.constants.append(value)
        return len(self._shapes) - 1

    def block(self, traced: ClosedJaxpr, outer: list[int], shapes: list[rules.Shape]) -> Block:
        inputs = [self.slot(shape, len(self.open)) for shape in shapes]
        self.open.append([])
        results = zip(self._inline(traced, outer + inputs), traced.out_avals)
        outputs = [self._whole(slot, aval.shape) for slot, aval in results]
        return Block(inputs, self.open.pop(), outputs)

    def _inline(self, traced: ClosedJaxpr, inputs: list[int]) -> list[int]:
        jaxpr = traced.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        slots.update((v, self._constant(c, v)) for v, c in zip(jaxpr.constvars, traced.consts))

        def read(atom: Var | Literal) -> int:
            return self._constant(atom.val, atom) if isinstance(atom, Literal) else slots[atom]

        for eqn in jaxpr.eqns:
            slots.update(zip(eqn.outvars, self._equation(eqn, [*map(read, eqn.invars)])))
        return [*map(read, jaxpr.outvars)]

    def _constant(self, value: object, atom: Var | Literal) -> int:
        array = np.array(value, program.aval_of(atom).dtype)
        if (key := (array.dtype, array.shape, array.tobytes())) not in self._seen:
            self._seen[key] = [self.slot(array.shape, 0, array)]
        return self._seen[key][0]

    def _equation(self, eqn: JaxprEqn, inputs: list[int]) -> list[int]:
        name, p = eqn.primitive.name, eqn.params
        if name in rules.UNCHANGED:
            return inputs
        if name in _OPENED and not Piece(eqn).tight:
            return self._inline(program.called(eqn), inputs)
        avals = [program.aval_of(atom) for atom in eqn.invars]
        shapes = [program.aval_of(atom).shape for atom in eqn.outvars]
        if name == "broadcast_in_dim" and (np.diff(p["broadcast_dimensions"]) > 0).all():
            return [self._aligned(inputs[0], p["broadcast_dimensions"], len(shapes[0]))]
        if function := rules.elementwise(eqn):
            shape = np.broadcast_shapes(*(self._shapes[slot] for slot in inputs))
            return [self._step((name, *p.values()), function, self._laid_out(inputs, shape), shape)]
        inputs = [self._whole(slot, aval.shape) for slot, aval in zip(inputs, avals)]
        if name == "while" and not p["cond_jaxpr"].out_avals[0].shape:
            return self._loop(eqn, inputs, shapes)
        if name == "scan" and (found := self._scan(eqn, inputs, shapes)):
            return found
        if functions := rules.whole(eqn):
            key: tuple[Hashable, ...] = (name, repr(p))
            if locate := rules.positions(eqn):  # apart, as they seldom change
                inputs[1] = self._step((*key, *avals), locate, inputs[1:2], ())
            each = enumerate(zip(functions, shapes))
            return [self._step((*key, k), function, inputs, shape) for k, (function, shape) in each]
        if (key := (name, *p.items(), *avals)) not in self.pieces:
            self.pieces[key] = self.slot((), 0), Piece(eqn)
        return self._steps("piece", call_compiled, [self.pieces[key][0], *inputs], shapes)

    def _loop(self, eqn: JaxprEqn, inputs: list[int], shapes: list[rules.Shape]) -> list[int]:
        p = eqn.params
        first, second = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        going, read = _pruned(self.block(p["cond_jaxpr"], inputs[:first], shapes))
        body, more = _pruned(self.block(p["body_jaxpr"], inputs[first:second], shapes))
        inputs = [*inputs[second:], *sorted(read | more)]
        return self._steps(object(), Loop(going, body), inputs, shapes)

    def _scan(self, eqn: JaxprEqn, inputs: list[int], shapes: list[rules.Shape]) -> list[int]:
        """Empty if it has many turns, or has a loop or a piece in each."""
        p, (held, carried) = eqn.params, program.scan_counts(eqn)
        if not 0 < p["length"] <= _FEW_TURNS:
            return []
        traced = program.closed(p["jaxpr"])
        own = [aval.shape for aval in traced.in_avals[held:]]
        body, read = _pruned(self.block(traced, inputs[:held], own))
        if any(isinstance(step.outputs, tuple) for step in body.steps):
            return []
        scan = Scan(body, carried, range(p["length"])[:: -1 if p["reverse"] else 1])
        key = (p["jaxpr"], p["reverse"], p["length"], *inputs[:held])
        return self._steps(key, scan, [*inputs[held:], *sorted(read)], shapes)

    def _aligned(self, slot: int, axes: Sequence[int], rank: int) -> int:
        """With axes of length one where NumPy, which aligns the last axes, would need them."""
        own = self._shapes[slot]
        lengths = dict(zip(axes[::-1], own[::-1]))
        shape = tuple(lengths.get(axis, 1) for axis in range(min(lengths, default=rank), rank))
        if shape == own:
            return slot
        return self._step(shape, rules.reshaper(shape), [slot], shape)

    def _laid_out(self, inputs: list[int], shape: rules.Shape) -> list[int]:
        """NumPy is slow to repeat a short row. What an outer block can repeat once, it does."""
        depth = max(self._depths[slot] for slot in inputs)
        return [
            self._whole(slot, shape[-max(len(own), 2) :])
            if self._depths[slot] < depth and own and 1 < math.prod(own) < _SHORT
            else slot
            for slot, own in ((slot, self._shapes[slot]) for slot in inputs)
        ]

    def _whole(self, slot: int, shape: rules.Shape) -> int:
        if self._shapes[slot] == shape:
            return slot
        return self._step(("whole", shape), partial(rules.expanded, shape), [slot], shape)

    def _step(
        self, key: Hashable, function: Callable, inputs: list[int], shape: rules.Shape
    ) -> int:
        return self._steps(key, function, inputs, [shape], single=True)[0]

    def _steps(
        self,
        key: Hashable,
        function: Callable,
        inputs: list[int],
        shapes: list[rules.Shape],
        single: bool = False,
    ) -> list[int]:
        """The results of a step, which joins the outermost block that has its inputs."""
        if (key := (key, *inputs)) not in self._seen:
            depth = max((self._depths[slot] for slot in inputs), default=0)
            self._seen[key] = found = [self.slot(shape, depth) for shape in shapes]
            self.open[depth].append(Step(function, (*inputs,), found[0] if single else (*found,)))
        return self._seen[key]


def _pruned(block: Block) -> tuple[Block, set[int]]:
    """Without idle steps, and letting go of what is spent. Also the slots read from outside."""
    made = {slot for step in block.steps for slot in np.atleast_1d(step.outputs).tolist()}
    wanted, steps = set(block.outputs), []
    for step in block.steps[::-1]:
        if not wanted.isdisjoint(np.atleast_1d(step.outputs).tolist()):
            steps.append(step._replace(spent=(*(made.intersection(step.inputs) - wanted),)))
            wanted.update(step.inputs)
    return block._replace(steps=steps[::-1]), wanted.difference(made, block.inputs)
