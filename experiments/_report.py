"""One HTML file that holds every page, figures included."""

import base64
from html import escape
from pathlib import Path

import jax

from experiments._page import Figure, Page, Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }
figure { margin: 1.5rem 0 } img { max-width: 100% } h2 { margin-top: 3rem }
"""


def write_report(pages: list[Page], out: Path, seed: int) -> Path:
    agreed, problems = sum(page.agreed for page in pages), sum(len(page.problems) for page in pages)
    links = " · ".join(f'<a href="#{page.name}">{page.name}</a>' for page in pages)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>jaxkf experiments</title>',
        f"<style>{_STYLE}</style><h1>jaxkf experiments</h1><nav>{links}</nav>",
        f"<p>JAX {jax.__version__}, float64, seed {seed}. "
        f"Results that meet their reference: {agreed}. Problems: {problems}.</p>",
    ]
    for page in pages:
        title, *paragraphs = page.description.split("\n\n")
        parts.append(f'<h2 id="{page.name}">{escape(title.strip().rstrip("."))}</h2>')
        parts += [f"<p>{escape(text)}</p>" for text in paragraphs]
        parts += map(_html, page.blocks)
    path = out / "report.html"
    path.write_text("\n".join(parts), encoding="utf-8")
    return path


def _html(block: str | Table | Figure) -> str:
    if isinstance(block, Figure):
        image, caption = base64.b64encode(block.path.read_bytes()).decode(), escape(block.caption)
        tag = f'<img alt="{caption}" src="data:image/png;base64,{image}">'
        return f"<figure>{tag}<figcaption>{caption}</figcaption></figure>"
    if isinstance(block, Table):
        tags = ["th"] + ["td"] * (len(block.rows) - 1)
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(tags, block.rows, strict=True)
        )
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table><caption>{escape(block.title)}</caption>{body}</table>"
    return f"<pre>{escape(block)}</pre>" if "\n" in block else f"<p>{escape(block)}</p>"
