"""The package uses only the public, current names of the libraries that it depends on."""

import ast
import importlib
import pkgutil
import sys
import warnings
from pathlib import Path

import numpyro_ssdgp as ssdgp

TREES = {
    path: ast.parse(path.read_text("utf-8")) for path in Path(ssdgp.__file__).parent.rglob("*.py")
}
NODES = [node for tree in TREES.values() for node in ast.walk(tree)]
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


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


def test_no_private_name_is_imported():
    assert "numpyro.sample" in FOREIGN
    assert [name for name in FOREIGN if any(map(is_private, name.split(".")))] == []


def test_every_private_attribute_is_the_package_s_own():
    own = {node.name for node in NODES if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    read = set()
    for node in NODES:
        if isinstance(node, ast.Name | ast.Attribute):
            name = node.id if isinstance(node, ast.Name) else node.attr
            if isinstance(node.ctx, ast.Store):
                own.add(name)
            elif isinstance(node, ast.Attribute):
                read.add(name)
    assert set(filter(is_private, read)) - own - NAMED_TUPLE_METHODS == set()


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
