"""An estimator within a study: how it sees a replicate, and where its fit starts."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from jaxassess.arrays import Values
from jaxassess.engine.fingerprint import fingerprint
from jaxassess.engine.parameters import Layout
from jaxassess.errors import InputError
from jaxassess.inference.model import BaseModel
from jaxassess.inference.problem import Problem
from jaxassess.inference.result import ModelFit
from jaxassess.studies.lanes import Lanes, stack
from jaxassess.studies.operating import OperatingModel
from jaxassess.studies.starts import Draw, Start, Starter, same

EstimatorLike = BaseModel | tuple[BaseModel, str] | ModelFit
JITTERS = (0.3, 1.0)  # the spreads of the last starts that are tried, on the working scale


class Estimator:
    """A model and a method, set up on the study's first replicates (`probes`).

    `problem` is the first probe's, whose structure every replicate shares. A regular replicate
    starts as that does if the start is `constant`, or else where the `starter` says. With
    neither, each is posed on the host.
    """

    def __init__(
        self,
        model: BaseModel,
        method: str,
        operating: OperatingModel,
        start: str,
        probes: Sequence[Draw],
        batch: bool,
    ) -> None:
        self.model, self.method, self.operating, self.start = model, method, operating, start
        self.shares_data = model is operating.model or _prepares_alike(model, operating)
        self.model = model = model.adapted(operating.data) if self.shares_data else model
        probes, problems = zip(*self._accepted(probes))
        self.problem = problem = problems[0].planned(batch)
        layout = problem.layout
        self.template = model.template(model, operating.stock, problem.data)
        self.point = layout.split(np.ones(layout.size)), problem.states  # any, for shapes alone
        truth = operating.parameters, operating.states
        operating.template.require_simulated(*truth, self.template, self.point)
        # A parameter that the data do not touch fails a fit, unless the original lacked them too.
        self.may_freeze = np.isin(layout.names, operating.frozen)
        self.free = np.flatnonzero(np.isnan(problem.constraints.held))

        self.constant, self.starter = False, None
        # Our own checks read only where the zeros and gaps are; a user's may read anything.
        unchecked = fingerprint(type(model).check).portable
        regular = operating.template.regular(stack([data for _, data in probes]))
        if self.shares_data and unchecked and regular.all():
            limits = [other.constraints._replace(home=None) for other in problems]
            self.constant = (
                start == "truth"
                and all(layout.names[i] in operating.layout.names for i in self.free)
                and len(self._true_states(problem, operating.states)) == len(problem.states)
                and all(same(limits[0], other) for other in limits)
            )
            if not self.constant:
                drawn = [(self._true_states(problem, states), data) for states, data in probes]
                self.starter = Starter.of(model, drawn, problems, self._true_x(layout))

    def starts(self, drawn: Draw, lanes: Lanes, count: int) -> tuple[Start, np.ndarray] | None:
        """The start of each of a block of replicates, and whether it holds. None if none does."""
        states, data = self._true_states(self.problem, drawn[0], lanes=1), drawn[1]
        if self.constant:
            usual = self.problem.x, self.problem.constraints
            x, limits = jax.tree.map(lambda own: np.tile(own, (lanes.size, 1)), usual)
            return Start(x, states, limits), self.operating.template.regular(data)
        if self.starter is None:
            return None
        starts = lanes.map(Starter.__call__, self.starter, (states, data), count)
        return starts, self.operating.template.regular(data)

    def pose(self, states: Values, data: object, start: str | None = None) -> Problem:
        """One replicate's problem, on the host. Raises if the estimator refuses its data."""
        problem = self._pose(states, data, start or self.start, self.problem)
        if problem.layout.names != self.problem.layout.names:
            raise InputError("These data give the model other parameters than the first replicate.")
        return problem

    def other_starts(self, drawn: Draw, seed: Sequence[int]) -> Iterator[Problem]:
        """What to try after a failure: the start that `fit` takes, and points around the first.

        A study from the data is never helped by the truth.
        """
        yield self.pose(*drawn, "data")
        problem, random = self.pose(*drawn), np.random.default_rng(seed)
        limits = problem.constraints
        for spread in JITTERS:
            x = problem.x + spread * random.normal(size=len(problem.x))
            yield problem.replace(x=np.where((limits.lower < x) & (x < limits.upper), x, problem.x))

    def _accepted(self, probes: Sequence[Draw]) -> list[tuple[Draw, Problem]]:
        """The first few probes that can be posed."""
        errors = []

        def posed() -> Iterator[tuple[Draw, Problem]]:
            for probe in probes:
                try:
                    yield probe, self._pose(*probe, self.start)
                except Exception as error:  # a user's model may object to odd data in any way
                    errors.append(error)

        if not (found := list(itertools.islice(posed(), 3))):  # so the fault is not in the draws
            raise errors[0]
        return found

    def _pose(
        self, states: Values, data: object, start: str, like: Problem | None = None
    ) -> Problem:
        template = self.operating.template
        template.require_finite(data)
        if not self.shares_data:
            data, _ = self.model.prepare(template.as_source(data))
        elif not template.regular(stack([data]))[0]:
            data = template.screened(self.model, data)
        self.model.check(data)
        problem = Problem.pose(self.model, data, self.method, like)
        if start == "data":
            return problem
        x, limits = self._true_x(problem.layout), problem.constraints
        x = np.where((limits.lower < x) & (x < limits.upper), x, problem.x)
        return problem.replace(x=x, states=problem.states | self._true_states(problem, states))

    def _true_x(self, layout: Layout) -> np.ndarray:
        """The true values that the fit starts from, on the working scale; NaN for the rest."""
        operating = self.operating
        truth = dict(zip(operating.layout.names, operating.layout.join(operating.parameters)))
        usable = truth.keys() - operating.at_boundary if self.start == "truth" else ()
        natural = np.array([truth[name] if name in usable else np.nan for name in layout.names])
        with np.errstate(invalid="ignore"):
            return np.asarray(layout.to_working(natural))

    def _true_states(self, problem: Problem, states: Values, lanes: int = 0) -> Values:
        """The true states that the fit starts from. They have `lanes` axes more than its own."""
        return {
            name: states[name]
            for name, own in problem.states.items()
            if self.start == "truth" and name in states
            if np.shape(own) == np.shape(states[name])[lanes:]
        }


def named_estimators(
    given: EstimatorLike | Mapping[str, EstimatorLike] | None, operating: OperatingModel
) -> dict[str, tuple[BaseModel, str]]:
    """Each estimator's model and method, by name, from any form that `study` takes."""

    def pair(item: object) -> tuple[BaseModel, str]:
        match item:
            case ModelFit():
                return item.model, item.method
            case BaseModel():
                return item, "integrated"
            case (BaseModel() as model, str() as method):
                return model, method
        raise InputError(
            f"An estimator is a model, a (model, method) pair or a fit, not {item!r}. "
            "Give several as a dict by name."
        )

    if not isinstance(given, Mapping):
        model, method = (operating.model, operating.method) if given is None else pair(given)
        return {model.label: (model, method)}
    if not given:
        raise InputError("estimators is empty. Give at least one model.")
    return {str(name): pair(item) for name, item in given.items()}


def _prepares_alike(model: BaseModel, operating: OperatingModel) -> bool:
    """Whether the model sees the original data just as the operating model does."""
    try:
        own, _ = model.prepare(operating.stock)
    except InputError:
        return False  # what it objects to may be gone from the replicates
    return same(own, operating.model.prepare(operating.stock)[0])
