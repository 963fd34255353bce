"""MkDocs hooks that bring two of the repository's READMEs into the site.

Every link is written to work in the repository. These hooks point it at the same page of the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
SOURCES = {"index.md": "README.md", "data.md": "experiments/data/README.md"}
PAGES = {source: page for page, source in SOURCES.items()}

# Code is matched first, so that an expression such as `fs[0](x)` is not taken for a link.
CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`]*`|\[(?P<text>[^\[\]]*)\]\((?P<path>[\w./-]+)(?P<anchor>#[\w-]+)?\)",
    re.MULTILINE | re.DOTALL,
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page, source in SOURCES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def relink(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(folder, match["path"]))
        if target in PAGES or target.startswith("docs/"):
            there = PAGES.get(target, target.removeprefix("docs/"))
            path = posixpath.relpath(there, posixpath.dirname(here) or ".")
            return f"[{match['text']}]({path}{match['anchor'] or ''})"
        # Source code is not on the site. A link that leads nowhere is left for MkDocs to report.
        return match["text"] if (ROOT / target).exists() else match[0]

    return CODE_OR_LINK.sub(relink, markdown)
