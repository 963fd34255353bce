"""Every Python block in the README and the manual runs, page by page."""

import re
from pathlib import Path

import pytest

import jaxkf as kf
from experiments import NAMES, ON_REQUEST

ROOT = Path(__file__).parent.parent
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r'^```python\n(.*?)^```\n?(?:\n```text title="Output"\n(.*?)^```)?', re.M | re.S)


def links(name):
    prose = re.sub(r"^```.*?^```|`[^`]*`", "", PAGES[name], flags=re.M | re.S)
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", prose)
    return [((ROOT / name).parent / target).resolve() for target in targets]


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in PAGES if BLOCK.search(PAGES[name])])
def test_page_runs_and_prints_what_it_shows(name, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(PAGES[name]):
        if "import jaxlie" in code:  # It is the page's last block.
            pytest.importorskip("jaxlie", exc_type=ImportError)
        exec(compile(code, name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert printed == shown
    assert namespace["kf"] is kf


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    assert [target for target in links(name) if not target.exists()] == []


def test_the_architecture_names_files_and_code_that_exist():
    files = [x for folder in ("jaxkf", "tests", "docs") for x in (ROOT / folder).rglob("*")]
    paths = [x.as_posix() + "/" * x.is_dir() for x in files] + ["/jaxkf/", "/tests/"]
    code = "".join(x.read_text(encoding="utf-8") for x in files if x.suffix == ".py")
    words = set(re.findall(r"\w+", code))
    for name in re.findall(r"`([\w./]+)`", PAGES["docs/architecture.md"].split("## Tests")[0]):
        if name.endswith((".py", "/")):
            assert any(x.endswith(f"/{name}") for x in paths), name
        else:
            assert set(name.split(".")) <= words, name


def test_every_figure_is_shown_and_small():
    shown = {target for name in PAGES for target in links(name)}
    for path in ROOT.glob("docs/**/*.png"):
        assert path.resolve() in shown and path.stat().st_size < 80_000, path


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", "\n".join(PAGES.values()), re.M))
    modules = (kf, kf.series, kf.systems, kf.plot, kf.ud)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - listed <= {module.__name__ for module in modules}
    assert [name for name in listed if "._" in name] == []


def test_the_gallery_has_every_experiment():
    assert (
        tuple(re.findall(r"^\| \[`(\w+)`\]", PAGES["docs/experiments.md"], re.M))
        == NAMES + ON_REQUEST
    )
