"""The result of a fit."""

import functools
import html
import platform
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Generic, NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxassess.arrays import Array, Values
from jaxassess.engine.cache import compiled
from jaxassess.engine.laplace import uncertainty
from jaxassess.engine.solution import Solution
from jaxassess.engine.status import Status
from jaxassess.errors import InputError, listing
from jaxassess.inference import tables, whole
from jaxassess.inference.blueprint import CONSTRAINT_OPTIONS, ModelFunction
from jaxassess.inference.driver import Driver
from jaxassess.inference.evidence import Evidence, named_arrays
from jaxassess.inference.model import BaseModel, Data
from jaxassess.inference.problem import Problem, Quantity
from jaxassess.inference.refit import refit_model, resolve
from jaxassess.noted import brief, write_csv

M = TypeVar("M", bound=BaseModel)
F = TypeVar("F", bound="ModelFit")


class Named(NamedTuple):
    """A scalar function of `(p, states, data)`, and whether it gives the log of what is named."""

    name: str
    quantity: Quantity
    logged: bool


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Generic[M, Data]):
    """Any model fitted to its data. `source` is what the user gave, and `data` what the model saw.

    `notes` says what was assumed or left out. `frozen` names the parameters that lost all their
    data in a refit. Tables are computed when first asked for.
    """

    model: M
    source: object
    data: Data
    method: str
    solution: Solution
    notes: tuple[str, ...]
    versions: Mapping[str, str]
    frozen: tuple[str, ...] = ()

    @classmethod
    def solved(
        cls,
        model: M,
        source: object,
        method: str,
        problem: Problem,
        solution: Solution,
        notes: Sequence[str],
        may_freeze: bool = False,
    ) -> Self:
        """Wrap a solution. A parameter with no effect is not identified, unless `may_freeze`."""
        frozen = _named(problem, solution.frozen) if may_freeze else ()
        if solution.frozen.any() and not may_freeze:
            solution = solution._replace(
                converged=np.array(False),
                status=np.where(solution.converged, Status.NOT_IDENTIFIED, solution.status),
                not_identified=solution.not_identified | solution.frozen,
            )
        notes = [*notes, *model.fit_notes(problem.values(solution.x), problem.data)]
        libraries = ("jaxassess", "jax", "jaxlib", "equinox", "numpy")
        versions = {name: import_module(name).__version__ for name in libraries}
        versions["python"] = platform.python_version()
        unique = tuple(dict.fromkeys(notes))
        fit = cls(model, source, problem.data, method, solution, unique, versions, frozen)
        vars(fit)["posed"] = problem.replace(x=solution.x, states=solution.states)
        return fit

    @functools.cached_property
    def posed(self) -> Problem:
        """The problem, standing at the optimum."""
        problem = Problem.pose(self.model, self.data, self.method)
        return problem.replace(x=self.solution.x, states=self.solution.states)

    @functools.cached_property
    def problem(self) -> Problem:
        """The same, ready to be traced."""
        return self.posed.planned()

    @functools.cached_property
    def driver(self) -> Driver:
        return Driver(self.posed)

    @functools.cached_property
    def reported(self) -> tables.Reported:
        function = _reporter(cast(ModelFunction, self.details))
        at = (self.solution, function)
        found = whole.report(self.posed, *at) or self.driver.report(*at)
        values, errors, (variances, details) = found
        for name, variance in variances.items():
            errors[1][name] = np.sqrt(errors[1][name] ** 2 + variance)
        return tables.Reported((values[0], errors[0]), (values[1], errors[1]), details)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "driver"}

    @property
    def converged(self) -> bool:
        """The gradient is small and the Hessian positive definite, boundaries apart."""
        return bool(self.solution.converged)

    @property
    def message(self) -> str:
        """The verdict, with the parameters concerned and the remedy."""
        verdict = "Converged." if self.converged else "NOT CONVERGED."
        named = {
            "At a boundary": self.at_boundary,
            "Not identified": self.not_identified,
            "Held for lack of data": self.frozen,
        }
        lists = [f"{title}: {listing(names)}." for title, names in named.items() if names]
        reason = Status(int(self.solution.status)).message
        if self.converged and not self._moving.any():
            reason = "No parameter is estimated."
        return " ".join([verdict, reason, *lists])

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust a fit that has converged."""
        return ()

    @property
    def objective(self) -> float:
        """The minimum: a negative log-likelihood, or whatever `model.criterion` names."""
        return float(self.solution.value)

    @property
    def criterion(self) -> str:
        """What the fit minimised, in words."""
        penalised = self.method == "penalised" and self.solution.states
        return "penalised likelihood" if penalised else self.model.criterion

    @property
    def log_likelihood(self) -> float | None:
        """None for a quasi-likelihood, a sum of squares or a penalised likelihood."""
        return -self.objective if self.criterion == "likelihood" else None

    @property
    def n_parameters(self) -> int:
        """How many were estimated, counting those at a boundary and not the states."""
        return int(np.sum(self._moving & ~self.solution.frozen))

    @property
    def aic(self) -> float | None:
        value = self.log_likelihood
        return None if value is None else 2 * (self.n_parameters - value)

    @property
    def max_gradient(self) -> float:
        """On the working scale, over the parameters that are not at a boundary."""
        inside = self._moving & ~self.solution.at_boundary
        return float(np.max(np.abs(self.solution.gradient[inside]), initial=0.0))

    @property
    def at_boundary(self) -> tuple[str, ...]:
        return _named(self.posed, self.solution.at_boundary)

    @property
    def not_identified(self) -> tuple[str, ...]:
        return _named(self.posed, self.solution.not_identified)

    @property
    def estimates(self) -> Values:
        """The parameters by name, on their natural scale."""
        return self.posed.values(self.solution.x)

    @property
    def states(self) -> Values:
        """The mode of the random effects, by name."""
        states = self.model.revealed(*self.point)
        return {name: np.asarray(values) for name, values in states.items()}

    @functools.cached_property
    def state_errors(self) -> Values:
        """The standard errors of `states`, which include the uncertainty of the parameters."""
        own, solution = self.solution.states, self.solution
        if not own:
            return {}
        rows = uncertainty.Rows(solution.sensitivity, None, self.driver.state_variances())
        errors = self.posed.blueprint.unflatten(uncertainty.total_error(rows, solution))
        if others := [name for name in self.states if name not in own]:
            errors |= self.derived(lambda p, states, data: {n: states[n] for n in others})[1]
        return errors

    @property
    def _moving(self) -> Array:
        return self.posed.constraints.moving

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, standard error, interval and status."""
        return tables.parameter_table(self.posed, self.solution, self.reported, level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The chief results: unless the model is of a stock, its `parameters`."""
        return self.parameters(level)

    def to_csv(self, path: str | Path | None = None) -> str | None:
        """Write `summary()` to `path`, or with no path return its text."""
        return write_csv(self.summary(), path)

    def covariance(self) -> pd.DataFrame:
        """On the natural scale, among the parameters that have a standard error."""
        layout, solution = self.posed.layout, self.solution
        slopes = layout.slopes(np.asarray(layout.to_natural(solution.x)))
        kept = self._moving & ~(solution.at_boundary | solution.not_identified | solution.frozen)
        values = (solution.covariance * np.outer(slopes, slopes))[kept][:, kept]
        names = list(_named(self.posed, kept))
        return tables.frame(values, names, "parameter", names)

    def correlations(self) -> pd.DataFrame:
        covariance = self.covariance()
        errors = np.sqrt(np.diagonal(covariance))
        return covariance / np.outer(errors, errors)

    def derived(self, quantity: Quantity) -> tuple[PyTree, PyTree]:
        """`quantity(p, states, data)` and its standard errors, by the delta method.

        It may return any pytree. The errors include the uncertainty of states and parameters.
        """
        if not callable(quantity):
            raise InputError(
                f"derived takes a function of p, states and data, not {quantity!r:.60}. The "
                "model's own quantities are in fit.parameters()."
            )
        return self.driver.delta(self.solution, quantity)

    def draw(self, key: Array, count: int) -> tuple[Values, Values]:
        """Joint draws of the parameters and the states, normal on the working scale."""
        return jax.device_get(_draw(self.problem, self.solution, key, count))

    def refit(self, data: Data | None = None, **options: object) -> Self:
        """Fit again from these estimates, with other observations or other options.

        `fixed`, `start`, `bounds` and `shared` add to the model's own, and compile nothing.
        """
        model = refit_model(self.model, options)
        given, notes = self.data if data is None else self.accepted(data), list(self.notes)
        if options.keys() - CONSTRAINT_OPTIONS.keys():
            given, notes = self.prepared_again(model, given)
        else:
            stale = [*self.model.check(self.data), *self.model.fit_notes(self.estimates, self.data)]
            notes = [note for note in notes if note not in stale]
        model = model if data is None and options.keys() <= {"start"} else model.adapted(given)
        notes += model.check(given)
        problem, solution, staged = resolve(model, given, self.posed, options.get("start"))
        notes += staged
        may_freeze = data is not None or bool(self.frozen)
        return self.solved(model, self.source, self.method, problem, solution, notes, may_freeze)

    # What follows is for the analyses. The fit of a stock answers in years and ages.

    @property
    def point(self) -> tuple[Values, Values, Data]:
        """The `(p, states, data)` at which the model's methods give this fit's results."""
        return self.estimates, self.solution.states, self.data

    @classmethod
    def prepared(cls, model: M, source: object) -> tuple[Data, list[str]]:
        """The data to fit, and the notes on them."""
        return model.prepare(source)

    def accepted(self, data: object) -> Data:
        """Other observations, as given to `refit`."""
        return self.model.prepare(data)[0]

    def prepared_again(self, model: M, data: Data) -> tuple[Data, list[str]]:
        """`data` for a model with other options."""
        return data, []

    @staticmethod
    def details(model: M, p: Values, states: Values, data: Data) -> PyTree:
        """What is reported without standard errors."""
        return None

    @staticmethod
    def tracked(model: M, p: Values, states: Values, data: Data) -> Values:
        """Further arrays that a posterior keeps."""
        return {}

    @staticmethod
    def observed(model: M, p: Values, states: Values, data: Data) -> Values:
        """The arrays among `data`, by name."""
        return named_arrays(data)

    def axes(self, name: str, shape: tuple[int, ...]) -> dict[str, Sequence]:
        """The labels along each axis of the array of this name."""
        return {f"{name}_dim_{i}": range(size) for i, size in enumerate(shape)}

    def evidence(self) -> Evidence:
        """Only a model knows which of its data are observations. Unless it says, they are counted
        as the terms of its `pointwise` log-likelihood, or else as the longest array."""
        arrays, at = named_arrays(self.data), (self.estimates, self.solution.states)
        if (observed := self.model.observed_values(*self.point)) is not None:
            return Evidence(arrays, observed.size, pooled=observed)
        terms = jax.eval_shape(lambda p, u: self.model.pointwise(p, u, self.data), *at).values()
        longest = max((np.size(array) for array in arrays.values()), default=0)
        return Evidence(arrays, sum(term.size for term in terms) or longest)

    def sizes(self) -> np.ndarray:
        """The estimates by whose relative change two fits are told apart."""
        return self.posed.layout.join(self.estimates)

    def named(self, what: object, year: int | None, age: int | None) -> Named | None:
        """The quantity that a user's name stands for; None if it is not one of `quantity_names`."""
        if year is not None or age is not None:
            raise InputError(f"{self.model.label} has no years or ages. Give a name or a function.")
        return None

    @property
    def quantity_names(self) -> tuple[str, ...]:
        return ()

    def beside(self, others: Sequence["ModelFit"]) -> tuple[str, dict[str, float]]:
        """A few estimates for a table of this fit and `others`, and words to end its title."""
        return "", {}

    @property
    def title(self) -> str:
        return f"Fit of {self.model.label}"

    def _shown(self, wide: bool) -> pd.DataFrame:
        return self.parameters()

    def _headlines(self) -> list[str]:
        score = f"Objective ({self.criterion}) {self.objective:.4f}"
        if not all(self.model.priors(self.data).values()):
            score = f"Objective (with the priors) {self.objective:.4f}"
        elif self.log_likelihood is not None:
            score = f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}"
        score += f"; {self.n_parameters} parameters; largest gradient {self.max_gradient:.1e}"
        lines = [self.title, self.message, *(f"WARNING: {warning}" for warning in self.warnings)]
        return lines if self.model.criterion == "none" else [*lines, score]

    def __repr__(self) -> str:
        table = self._shown(wide=False).to_string(float_format=brief, na_rep="", max_rows=40)
        notes = [f"Note: {note}" for note in self.notes if note not in self.warnings]
        return "\n".join([*self._headlines(), table, *notes])

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, self._headlines())
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        notes = notes and f"<details><summary>Notes</summary><ul>{notes}</ul></details>"
        table = self._shown(wide=True).to_html(float_format=brief, na_rep="", max_rows=40)
        return f"<p><b>{title}</b><br>{'<br>'.join(lines)}</p>{table}{notes}"


def require_kind(fit: object, what: str, kind: type[F]) -> F:
    """`fit`, if it is of the `kind` on which `what` can be built."""
    if not isinstance(fit, kind):
        wanted = "a Fit" if kind is ModelFit else "a Fit of a stock"
        raise InputError(f"Cannot compute {what} from a {type(fit).__name__}. Give {wanted}.")
    return fit


def require_converged(fit: ModelFit, what: str, kind: type[ModelFit] = ModelFit) -> None:
    """Refuse to build `what` on anything but a fit of this `kind`, at its optimum."""
    require_kind(fit, what, kind)
    if not fit.converged:
        raise InputError(f"Cannot compute {what} from a fit that has not converged. {fit.message}")


@functools.lru_cache(64)
def _reporter(details: ModelFunction) -> ModelFunction:
    """The same object each time, which is the quicker to recognise."""
    return functools.partial(_report, details)


def _report(details: ModelFunction, model: BaseModel, *at: PyTree) -> PyTree:
    quantities = OrderedDict(model.summary(*at)), OrderedDict(model.derived(*at))
    return quantities, (model.derived_variance(*at), details(model, *at))


@compiled
def _draw(problem: Problem, solution: Solution, key: Array, count: int) -> tuple[Values, Values]:
    p, states = problem.draw(solution, jax.random.split(key, count))
    reveal = jax.vmap(lambda p, u: problem.model.revealed(p, u, problem.data), axis_size=count)
    return p, reveal(p, states)


def _named(problem: Problem, mask: Array) -> tuple[str, ...]:
    return tuple(name for name, chosen in zip(problem.layout.names, mask) if chosen)
