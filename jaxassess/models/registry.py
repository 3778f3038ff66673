"""The built-in models, by the names that commands and configurations use."""

import importlib

from jaxassess.errors import unknown
from jaxassess.models.model import Model

# Each family loads when it is asked for.
MODELS = {
    "state-space": ("state_space.model", "StateSpace"),
    "adapt": ("cohort.adapt", "Adapt"),
    "quasi-likelihood": ("cohort.quasi", "QuasiLikelihood"),
    "vpa": ("cohort.vpa", "VPA"),
    "doubleday": ("separable.doubleday", "Doubleday"),
    "pope-shepherd": ("separable.pope_shepherd", "PopeShepherd"),
    "gunnlaugsson": ("gunnlaugsson.model", "Gunnlaugsson"),
}
FORMS = [base + stars for base in ("n-Z", "N-C", "N+C") for stars in ("", "*", "**")]
FORMS += ["n+Z*", "n+Z**"]


def model_class(name: str) -> type[Model]:
    """The class of the family `name`, one of `MODELS`."""
    module, title = MODELS[name]
    return getattr(importlib.import_module(f"jaxassess.models.{module}"), title)


def named_model(name: str) -> Model:
    """A family with its default options, or a form from Gunnlaugsson's tables such as n-Z*."""
    plain = name.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if plain in FORMS:
        return model_class("gunnlaugsson")(form=plain)  # type: ignore[call-arg]
    if plain not in MODELS:
        raise unknown("model", name, [*MODELS, *FORMS])
    return model_class(plain)()
