"""Every option, flag, function and page that a message or a note recommends exists.

The messages are read from the source. What exists is found from what a user can reach: the public
names and their signatures, the command line's parser, and the keys of stock.toml.
"""

import ast
import contextlib
import importlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

import jaxassess as ja
from jaxassess import cli
from jaxassess.io.tables.entries import FILE_KEYS
from jaxassess.io.tables.spec import GROUPS, KEYS

PACKAGE = Path(ja.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
KITS = ("plot", "processes", "likelihoods", "dynamics")
FILE_SUFFIXES = {"toml", "cfg", "rds", "npz", "json", "csv", "RData"}
# Mathematics and the user's own words in an example; then those of R, Python and the libraries.
FOREIGN = {"F", "Fbar", "SSB", "N", "p", "n_p", "n_s", "key", "fleet", "c", "cn_sum", "saveRDS"}
FOREIGN |= {"super", "lbfgs", "update", "JAX_ENABLE_X64", "fori_loop", "custom_root", "custom_jvp"}
FOREIGN |= {"wait_for_workers", "obs_mask"}


def texts(tree):
    """Each string with its line, but for docstrings. What an f-string fills in is '{}'."""
    skipped = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            parts = (part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
            yield node.lineno, "".join(parts)
        elif isinstance(node, ast.Constant) and type(node.value) is str and id(node) not in skipped:
            yield node.lineno, node.value


def is_message(text):
    sentence = re.search(r"[a-z] [a-z]+ ", text) and re.search(r"[.,:;](\s|$)", text)
    return sentence and not re.search(r"<[a-z!]+[ >]", text)


def parameters(thing):
    try:
        return set(inspect.signature(thing).parameters)
    except (TypeError, ValueError):
        return set()


class Known:
    """What a user can call, set or type."""

    def __init__(self):
        self.kits = {name: importlib.import_module(f"jaxassess.{name}") for name in KITS[1:]}
        self.kits["plot"] = ja.plot
        self.public = set()
        self.calls = defaultdict(set)  # each function, class or method, with its parameters
        for home in (ja, *self.kits.values()):
            for name in home.__all__:
                with contextlib.suppress(ImportError, AttributeError):  # then it does not exist
                    self.calls[name] = parameters(getattr(home, name)) | self.calls[name]
                    self.public |= {name} if home is ja else set()
        # Results are reached through functions, so the methods of every open class count.
        self.members, self.words = set(), set()
        for tree in TREES.values():
            self.words |= {text for _, text in texts(tree) if " " not in text}
            for owner in ast.walk(tree):
                if isinstance(owner, ast.ClassDef) and not owner.name.startswith("_"):
                    self._add_members(owner)
        self.options = {*KEYS, *FILE_KEYS, *sum(GROUPS.values(), ()), "model"}
        self.options = self.options.union(*self.calls.values())
        commands = cli._parser()._subparsers._group_actions[0].choices
        self.flags = {name: set(own._option_string_actions) for name, own in commands.items()}

    def _add_members(self, owner):
        for node in owner.body:
            if isinstance(node, ast.FunctionDef):
                self.calls[node.name] |= {a.arg for a in ast.walk(node.args) if type(a) is ast.arg}
                self.calls[node.name] |= {"**"} if node.args.kwarg else set()
            elif isinstance(node, ast.AnnAssign):
                self.members.add(node.target.id)

    def lacking(self, message):
        """Whatever `message` names that does not exist."""
        found = []
        flags = set().union(*self.flags.values())
        found += [f for f in re.findall(r"(?<![\w-])--[a-z][\w-]*", message) if f not in flags]
        for command, rest in re.findall(r"`jaxassess (\w+)([^`]*)`", message):
            own = self.flags.get(command)
            if own is None or not set(re.findall(r"--[\w-]+", rest)) <= own:
                found.append(f"jaxassess {command}{rest}")
        for name, part in re.findall(r"\b(?:ja|jaxassess)\.(\w+)(?:\.(\w+))?", message):
            kit = self.kits.get(name)
            if not (hasattr(kit, part or "__all__") if kit else name in self.public):
                found.append(f"ja.{name}{part and '.'}{part}")
        for owner, name in re.findall(r"(?<![\w.])(fit|stock|model)\.(\w+)", message):
            kinds = {"fit": ja.Fit, "stock": ja.Stock, "model": ja.Model}
            fields = kinds[owner].__dataclass_fields__
            if name not in {*FILE_SUFFIXES, *fields} and not hasattr(kinds[owner], name):
                found.append(f"{owner}.{name}")
        for name, inside in re.findall(r"\b([A-Za-z]\w*)\((?!s\))(?=([^()]*))", message):
            own = self.calls.get(name)
            if own is None and name not in FOREIGN:
                found.append(f"{name}()")
            elif own and not own & {"**", "options", "settings"}:
                found += [f"{name}({k}=)" for k in re.findall(r"(\w+)=", inside) if k not in own]
        for name, value in re.findall(r"""(?<![\w}])(\w+) ?= ?(?:["']([a-z_-]+)["'])?""", message):
            if name not in self.options | FOREIGN:
                found.append(f"{name}=")
            elif value and value not in self.words and name not in FOREIGN | set(FILE_KEYS):
                found.append(f"{name}={value!r}")
        named = self.options | self.members | self.calls.keys() | self.words | FOREIGN
        snakes = re.findall(r"(?<![\w}-])[a-z]+(?:_[a-z][a-z0-9]*)+(?![\w{])", message)
        found += [name for name in snakes if name not in named]
        pages = re.findall(r"docs/[\w/-]+\.md", message)
        return found + [page for page in pages if not (PACKAGE.parent / page).exists()]


@pytest.fixture(scope="module")
def known():
    return Known()


def test_every_remedy_exists(known):
    messages = [
        (f"{path.relative_to(PACKAGE)}:{line}", text)
        for path, tree in TREES.items()
        for line, text in texts(tree)
        if is_message(text)
    ]
    assert len(messages) > 500
    faults = [f"{at}: {names}" for at, text in messages if (names := known.lacking(text))]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("real", "invented"),
    [
        ("Give --out a folder.", "Give --folder a folder."),
        ("Run `jaxassess check --json`.", "Run `jaxassess check --out`."),
        ("Use ja.jitter.", "Use ja.shake."),
        ("Use ja.plot.ssb.", "Use ja.plot.biomass_by_moon."),
        ("See fit.parameters.", "See fit.coefficients."),
        ("Use retrospective(fit, peels=3).", "Use retrospective(fit, workers_=3)."),
        ("Use write_config(model, path=p).", "Use write_config(model, peels=3)."),
        ("Write plus_group = false.", "Write plus = false."),
        ('Write kind = "biomass".', 'Write kind = "moonlight".'),
        ("List it under omit_surveys.", "List it under skip_surveys."),
    ],
)
def test_an_invented_remedy_is_caught(known, real, invented):
    assert not known.lacking(real) and known.lacking(invented)
