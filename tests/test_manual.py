import re
from pathlib import Path

import numpyro_ssdgp as ssdgp

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs" / "api.md").read_text("utf-8")


def test_the_reference_has_a_row_and_an_entry_for_every_public_name():
    rows = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", REFERENCE, re.MULTILINE)))
    entries = re.findall(r"^::: numpyro_ssdgp\.(\w+)$", REFERENCE, re.MULTILINE)
    assert sorted(rows) == sorted(entries) == sorted(ssdgp.__all__)


def test_the_members_that_it_lists_exist():
    listed = re.findall(
        r"^::: numpyro_ssdgp\.(\w+)\n(?: .*\n)*? +members: \[(.*)\]", REFERENCE, re.M
    )
    pairs = [(name, member) for name, members in listed for member in members.split(", ")]
    assert ("Fit", "predict") in pairs
    assert [pair for pair in pairs if not hasattr(getattr(ssdgp, pair[0]), pair[1])] == []


def test_the_contents_list_every_page():
    manual = ROOT / "docs"
    listed = re.findall(r"\]\((\S+\.md)\)", (manual / "index.md").read_text("utf-8"))
    assert {manual / page for page in ["index.md", *listed]} == set(manual.rglob("*.md"))


def test_the_pages_that_the_readme_and_the_code_name_exist():
    folders = ["numpyro_ssdgp", "benchmarks", "examples", "tests"]
    files = [
        ROOT / "README.md",
        *(path for name in folders for path in ROOT.glob(f"{name}/**/*.py")),
    ]
    text = "".join(path.read_text("utf-8") for path in files)
    named = set(re.findall(r"\bdocs/[\w/]+\.(?:md|png)", text))
    assert "docs/api.md" in named
    assert [name for name in named if not (ROOT / name).exists()] == []
