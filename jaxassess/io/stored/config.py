"""Model configurations: TOML files whose keys are a model's options.

The annotations on a model's fields guide its options to plain values and back.
"""

import collections.abc
import dataclasses
import inspect
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import tomli_w

from jaxassess.arguments import Settings
from jaxassess.data.embedded import embedded_folder
from jaxassess.data.stock import Stock
from jaxassess.errors import InputError, unknown
from jaxassess.files import write_atomically
from jaxassess.io.settings import known_keys, plain_key, read_toml, require_format
from jaxassess.io.text import quote
from jaxassess.models.model import Model
from jaxassess.models.registry import MODELS, named_model

FORMAT = 1
DEFAULT = "state-space"
if typing.TYPE_CHECKING:
    from _typeshed import DataclassInstance

NONE = "none"  # TOML has no null
PART = "type"  # the key that names a part's class
_SCALARS: dict[object, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
}


def read_config(path: str | Path, stock: Stock | None = None, model: str | None = None) -> Model:
    """The model that a TOML configuration, or a SAM `.cfg`, describes.

    A `.cfg` names fleets by position, so it needs the `stock`. `model` is a name such as "adapt":
    it chooses the model when the file names none, and is refused if the file names another.
    """
    path = Path(path)
    if path.suffix.lower() != ".cfg":
        if not (settings := read_toml(path)):
            raise InputError(f"{path} sets nothing. For the defaults, leave the file out.")
        return from_settings(settings, str(path), model)
    if model not in (None, DEFAULT):
        raise InputError(f"{path} is for the {DEFAULT} model, not {model}. Leave one of them out.")
    if stock is None:
        raise InputError(f"{path} names fleets by position. Pass the stock too.")
    from jaxassess.io.sam.config import read_sam_config

    return read_sam_config(path, stock)


def write_config(model: Model, path: str | Path) -> None:
    """Write every option of `model` as TOML that `read_config` reads back."""
    write_atomically(path, config_text(model))


def config_text(model: Model, skipped: list[str] | None = None) -> str:
    """Every option of `model` as TOML, defaults included, so that later releases agree.

    `skipped` is as in `to_plain`.
    """
    name = family(model) or type(model).__name__
    return tomli_w.dumps({"format": FORMAT, "model": name, **to_plain(model, skipped=skipped)})


def default_model(stock: Stock | str | Path, name: str = DEFAULT) -> Model:
    """The model `name` with its defaults, or with the embedded stock's own configuration."""
    model = named_model(name)
    folder = embedded_folder(stock)
    if folder is None:
        return model
    own = folder / f"{family(model)}.toml"
    return read_config(own if own.exists() else folder / "any-model.toml", model=name)


def family(model: Model) -> str | None:
    """The name of a built-in model's family; None for a user's own class."""
    home = (type(model).__module__.removeprefix("jaxassess.models."), type(model).__name__)
    return next((name for name, place in MODELS.items() if place == home), None)


def from_settings(settings: Settings, where: str, name: str | None = None) -> Model:
    """The built-in model that `settings` describe. `name` is as `model` in `read_config`."""
    header, options = split_header(settings, where)
    stated = header.get("model", name or DEFAULT)
    try:
        if not isinstance(stated, str):
            raise InputError(f"model is {quote(stated)}, but must be a name in quotes.")
        # The name of a form, such as n-Z*, says more than its family's.
        names = sorted({stated, name or stated}, key=lambda item: item in MODELS)
        base, *others = [named_model(item) for item in names]
        if others and (type(others[0]) is not type(base) or names[1] not in MODELS):
            raise InputError(f"it is for {stated}, but {name} was asked for. Leave one name out.")
        for key in options:
            if plain_key(key) in ("fixed", "start", "bounds") and isinstance(options[key], dict):
                options[key] = _by_parameter(options[key], key)
        model = base.replace(**from_plain(type(base), options))
        if names[0] not in MODELS and getattr(model, "form", None) != getattr(base, "form", None):
            raise InputError(f"its form is not {names[0]}, which was asked for. Leave one out.")
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return model


def _by_parameter(table: Settings, option: str, prefix: str = "") -> Settings:
    """Numbers by parameter name. TOML takes an unquoted name with a dot for a table in a table."""
    found: Settings = {}
    for key, value in table.items():
        if isinstance(value, dict):
            found |= _by_parameter(value, option, f"{prefix}{key}.")
        elif _is_numeric(value):
            found[prefix + key] = value
        else:
            raise InputError(f"{option} of {prefix}{key} is {quote(value)}, but must be numbers.")
    return found


def _is_numeric(value: object) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


def split_header(settings: Settings, where: str) -> tuple[Settings, Settings]:
    """A configuration's checked `format` and its `model`, and then its options."""
    header = {plain_key(k): v for k, v in settings.items() if plain_key(k) in ("format", "model")}
    require_format(header.get("format", FORMAT), FORMAT, where)
    return header, {k: v for k, v in settings.items() if plain_key(k) not in header}


class _Mismatch(InputError):
    """A value has the wrong form altogether, so another member of a union may take it."""


def to_plain(
    options: "DataclassInstance", where: str = "", skipped: list[str] | None = None
) -> Settings:
    """The fields of a model or part as numbers, text, lists and tables.

    A field that has no such form is refused, or else named in `skipped` and left out.
    """
    plain = {}
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        try:
            if field.init and not (value is None and field.default is None):
                plain[field.name] = _plain(value, where + field.name)
        except InputError:
            if skipped is None:
                raise
            skipped.append(field.name)
    return plain


def _plain(value: object, where: str) -> object:
    if (
        dataclasses.is_dataclass(value)
        and not isinstance(value, type)
        and _is_built_in(type(value))
    ):
        return {PART: type(value).__name__, **to_plain(value, f"{where}.")}
    if isinstance(value, Mapping):
        given = {str(key): item for key, item in value.items() if item is not None}
        return {key: _plain(item, f"{where}.{key}") for key, item in given.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, where) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return NONE if value is None else value
    raise InputError(
        f"The option {where} is a {type(value).__name__}, which a configuration cannot hold. "
        "Use numbers, text, lists, dictionaries and built-in parts."
    )


def from_plain(cls: type, settings: Mapping[str, object], where: str = "") -> Settings:
    """The arguments of `cls` that `settings` stand for, each checked against its annotation."""
    names = [field.name for field in dataclasses.fields(cls) if field.init]
    try:
        hints = typing.get_type_hints(cls)
    except NameError:  # a user's class may name types that only its checker sees
        hints = {}
    settings = known_keys(settings, names, where.rstrip(".") or cls.__name__)
    return {
        key: _typed(value, hints.get(key, object), where + key) for key, value in settings.items()
    }


def _typed(value: object, hint: object, where: str) -> object:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for member in sorted(arguments, key=lambda member: _precedence(value, member)):
            try:
                return _typed(value, member, where)
            except _Mismatch:
                continue
    elif origin is Literal:
        if any(value == choice and type(value) is type(choice) for choice in arguments):
            return value
    elif origin is types.NoneType:
        if value == NONE:
            return None
    elif origin in _SCALARS:
        if type(value) is origin or (origin is float and type(value) is int and abs(value) < 1e300):
            return float(value) if origin is float and type(value) is int else value
    elif origin in (tuple, list, range, collections.abc.Sequence):
        if isinstance(value, list):
            fixed = origin is tuple and arguments and arguments[-1] is not ...
            hints = arguments if fixed else (arguments or (object,))[:1] * len(value)
            if len(hints) == len(value):
                items = [_typed(item, kind, where) for item, kind in zip(value, hints)]
                return items if origin is list else tuple(items)
    elif origin in (dict, collections.abc.Mapping):
        if isinstance(value, dict):
            return _mapping(value, *(arguments or (str, object)), where=where)
    elif dataclasses.is_dataclass(origin):
        if isinstance(value, dict):
            return _part(value, typing.cast(type, origin), where)
    else:
        return value
    choices = [
        c for h in (hint, *arguments) if typing.get_origin(h) is Literal for c in typing.get_args(h)
    ]
    if choices and isinstance(value, str):
        raise _Mismatch(str(unknown(where, value, choices)))
    raise _Mismatch(f"{where} is {quote(value)}, but must be {_wording(hint)}.")


def _precedence(value: object, member: object) -> int:
    """The order in which a union's members are tried: a table may be a part, or parts by name."""
    if dataclasses.is_dataclass(member) and isinstance(value, dict):
        fields = {field.name for field in dataclasses.fields(member)}
        return 0 if PART in value or (value and set(value) <= fields) else 2
    return 0 if member is type(value) else 1


def _mapping(table: Settings, keys: object, values: object, *, where: str) -> dict[object, object]:
    """TOML's keys are all text. They stay so if they may: JAX cannot sort keys of mixed types."""
    numbered = keys is int
    found = {}
    for key, value in table.items():
        label = int(key) if numbered and key.isdecimal() and len(key) < 10 else key
        found[_typed(label, keys, f"A key of {where}")] = _typed(value, values, f"{where}.{key}")
    return found


def _part(table: Settings, base: type, where: str) -> object:
    """One of the library's own subclasses of `base`. A file can name no other class."""
    family: list[type] = [base]
    for cls in family:
        family += filter(_is_built_in, cls.__subclasses__())
    parts = {cls.__name__: cls for cls in family if not inspect.isabstract(cls)}
    settings = dict(table)
    name = settings.pop(PART, next(iter(parts)) if len(parts) == 1 else base.__name__)
    if not isinstance(name, str) or name not in parts:
        raise unknown(f"{where}.{PART}", table.get(PART, ""), parts)
    arguments = from_plain(parts[name], settings, f"{where}.")
    try:
        return parts[name](**arguments)
    except TypeError as error:
        raise InputError(f"{where} lacks a setting: {error}.") from error


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("jaxassess.")


def _wording(hint: object) -> str:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        members = [member for member in arguments if member is not types.NoneType]
        return ", or ".join(dict.fromkeys(map(_wording, members)))
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin is tuple and arguments and arguments[-1] is not ...:
        return f"a list of {len(arguments)} values"
    if origin in (tuple, list, range, collections.abc.Sequence):
        return "a list"
    return _SCALARS.get(origin, "a table")
