"""The promise to users: every line of `public_interface.txt` keeps holding.

A line may gain keyword-only arguments with defaults, and lines may be added. Anything else breaks a
program that was written against a release.
"""

import dataclasses
import inspect
import re
from operator import attrgetter
from pathlib import Path

import numpyro_ssdgp as ssdgp

REFERENCE = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")


def signature(name, thing):
    if isinstance(thing, property) or not callable(thing):
        return name
    full = inspect.signature(thing)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return name + str(full.replace(parameters=bare, return_annotation=full.empty))


def interface():
    """Each entry of the API reference, with its listed members and a result's fields."""
    for name, options in re.findall(r"^::: numpyro_ssdgp\.([\w.]+)\n((?: .*\n)*)", REFERENCE, re.M):
        thing, constructed = attrgetter(name)(ssdgp), "merge_init_into_class: false" not in options
        yield signature(name, thing) if constructed else name
        if not constructed and dataclasses.is_dataclass(thing):
            fields = (field.name for field in dataclasses.fields(thing))
            yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
        elif not constructed:
            yield from (f"{name}.{field}" for field in inspect.get_annotations(thing))
        for members in re.findall(r" members: \[(.*)\]", options):
            yield from (signature(f"{name}.{m}", getattr(thing, m)) for m in members.split(", "))


def test_names_and_signatures_are_those_promised():
    promised = Path(__file__).with_name("public_interface.txt").read_text("utf-8").splitlines()
    assert list(interface()) == promised
