"""Every Python block in the README and the manual runs, page by page."""

import re
from pathlib import Path

import pytest

import jaxkf as kf
from docs.reference import reference
from experiments import NAMES

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name):
    return re.findall(
        r"^```python\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_page_runs(name):
    namespace = {"__name__": "__main__"}
    for block in blocks(name):
        exec(compile(block, name, "exec"), namespace)
    assert namespace["kf"] is kf


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target in re.findall(r"\]\((?!http)([\w./]+)\)", PAGES[name].read_text(encoding="utf-8")):
        assert (PAGES[name].parent / target).exists(), target


def test_the_reference_and_the_gallery_are_current():
    assert PAGES["api.md"].read_text(encoding="utf-8") == reference() + "\n", "run make docs"
    gallery = PAGES["experiments.md"].read_text(encoding="utf-8")
    assert tuple(re.findall(r"^\| `(\w+)` \|", gallery, re.M)) == NAMES


def test_imports_point_downwards():
    layers = ["linalg", "models", "inference", "diagnostics", "control", "tuning"]
    for height, layer in enumerate(layers):
        for path in (ROOT / "jaxkf" / layer).glob("*.py"):
            imported = set(
                re.findall(r"^from jaxkf\.([a-z]+)", path.read_text(encoding="utf-8"), re.M)
            )
            assert imported <= set(layers[: height + 1]), path
