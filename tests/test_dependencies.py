"""The package uses current, public names of its dependencies, and a few private ones of NumPyro."""

import ast
import functools
import importlib
import inspect
import pkgutil
import re
import sys
import textwrap
import warnings
from pathlib import Path

import numpyro

import numpyro_ssdgp as ssdgp

PACKAGE = Path(ssdgp.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
NODES = [node for tree in TREES.values() for node in ast.walk(tree)]
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}
LOOKUPS = re.compile(r"(attr|attr__|\.get|\.pop|\.setdefault)$")
# The private names of NumPyro's classes that a subclass of ours both sets and reads.
SET_AND_READ = set()


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def foreign_names(tree):
    """Every dotted name that a module imports from another package, or reaches through one."""
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                root = alias.name.split(".")[0]
                imported[alias.asname or root] = alias.name if alias.asname else root
                yield alias.name
        elif isinstance(node, ast.ImportFrom):
            imported |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    yield from imported.values()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            root, *rest = ast.unparse(node).split(".")
            if root in imported and all(part.isidentifier() for part in rest):
                yield ".".join([imported[root], *rest])


FOREIGN = {
    name
    for path, tree in TREES.items()
    if path.name != "forks.py"  # JAX has no public way to tell whether it has started.
    for name in foreign_names(tree)
    if name.split(".")[0] not in {"numpyro_ssdgp", *sys.stdlib_module_names}
}


def test_the_only_private_name_that_is_imported_is_numpyro_s_stack_of_handlers():
    assert "numpyro.sample" in FOREIGN
    assert [name for name in FOREIGN if any(map(is_private, name.split(".")))] == [
        "numpyro.primitives._PYRO_STACK"
    ]


def private_names(nodes):
    """The private names that `nodes` give a value, and those that they look up.

    Text counts, since `getattr` and dictionaries take a name as text. A module's own functions and
    variables do not, because nothing reaches them through an object.
    """
    given, used = set(), set()
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            for line in node.body:
                targets = getattr(line, "targets", [getattr(line, "target", line)])
                parts = (part for target in targets for part in getattr(target, "elts", [target]))
                given |= {getattr(part, "name", getattr(part, "id", "")) for part in parts}
        elif isinstance(node, ast.Attribute):
            (given if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.arg):
            given.add(node.arg)
        elif isinstance(node, ast.keyword):
            used.add(node.arg or "")
        elif isinstance(node, ast.Call | ast.Compare | ast.Subscript | ast.Dict):
            is_text = isinstance(node, ast.Call) and not LOOKUPS.search(ast.unparse(node.func))
            texts = (x.value for x in ast.iter_child_nodes(node) if isinstance(x, ast.Constant))
            used |= set() if is_text else set(map(str, texts))
    return tuple(
        {x for x in names if re.fullmatch(r"_[^\W_](\w*[^\W_])?", x)} for names in (given, used)
    )


def borrowed(nodes):
    """The private names that are only given or only looked up: another package does the rest."""
    given, used = private_names(nodes)
    return (given ^ used) - NAMED_TUPLE_METHODS


@functools.cache
def names_in(code):
    """The private names in the source of a class or a package."""
    if isinstance(code, type):
        texts = [textwrap.dedent(inspect.getsource(code))]
    else:
        texts = [path.read_text("utf-8") for path in Path(code.__file__).parent.rglob("*.py")]
    return set.union(*private_names([node for x in texts for node in ast.walk(ast.parse(x))]))


def test_the_search_for_private_names_finds_each_way_to_use_one():
    source = """
def _text(kernel, site):
    return getattr(kernel, "_text"), "_key" in site, site["_item"], site.get("_got"), kernel._read

class Kernel(Base):
    _field: int
    def _hook(self):
        self._set = self._own = Base(_keyword=self._field)
        return self._own, self.name.removesuffix("_suffix")
"""
    expected = {"_text", "_key", "_item", "_got", "_read", "_hook", "_set", "_keyword"}
    assert borrowed(ast.walk(ast.parse(source))) == expected


def test_numpyro_still_has_each_private_name_that_the_package_borrows():
    assert borrowed(NODES)
    assert borrowed(NODES) - names_in(numpyro) == set()


def test_the_private_names_that_subclasses_share_with_numpyro_are_those_listed():
    """A name that a subclass both sets and reads looks like its own once NumPyro renames it."""
    shared = set()
    for path, tree in TREES.items():
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in (node for node in tree.body if isinstance(node, ast.ClassDef)):
            bases = getattr(importlib.import_module(".".join(parts)), node.name).__mro__
            theirs = [names_in(base) for base in bases if base.__module__.startswith("numpyro.")]
            shared |= set.union(*private_names(ast.walk(node))) & set().union(*theirs)
    assert shared - borrowed(NODES) - NAMED_TUPLE_METHODS == SET_AND_READ


def test_only_one_folder_uses_the_internals_of_jax():
    internal = ("jax.interpreters", "jax.extend", "jax.experimental.xla", "jax.core.eval_jaxpr")
    folders = {
        path.parent.name
        for path, tree in TREES.items()
        if any(name.startswith(internal) for name in foreign_names(tree))
    }
    assert folders == {"compiled"}


def test_no_name_is_deprecated():
    names = sorted(name for name in FOREIGN if name.startswith(("jax", "numpy", "optax", "scipy")))
    for root in {name.split(".")[0] for name in names}:
        importlib.import_module(root)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for name in names:
            pkgutil.resolve_name(name)
    assert [str(warning.message) for warning in caught] == []
