"""Where an experiment puts its tables and figures."""

import dataclasses
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np


class Check(NamedTuple):
    """Our value beside an independent reference, and one that was published.

    The reference is text, and must be met to its last digit, or else to `within`.
    """

    quantity: str
    ours: Any
    reference: str = ""
    published: str = ""
    within: float | None = None

    @property
    def agrees(self) -> bool:
        if not self.reference:
            return True
        wanted = [Decimal(text) for text in self.reference.split(",")]
        limits = [self.within or 10.0 ** int(x.as_tuple().exponent) for x in wanted]
        ours = np.ravel(self.ours)
        return len(ours) == len(wanted) and bool(
            np.all(np.abs(ours - np.array(wanted, float)) <= limits)
        )


class Table(NamedTuple):
    title: str
    rows: list[list[str]]  # The first is the header.

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows)
        return "\n".join([self.title, *lines])


class Figure(NamedTuple):
    caption: str
    path: Path

    def __str__(self) -> str:
        return f"Wrote {self.path}"


def formatted(value: Any, digits: int = 5) -> str:
    if isinstance(value, str):
        return value
    return ", ".join(f"{x:.{digits}g}" for x in np.ravel(np.asarray(value, float)))


@dataclasses.dataclass
class Page:
    name: str
    description: str
    out: Path
    seed: int
    data: Path | None
    seconds: float = 0
    skipped: bool = False  # Its last block says why.
    blocks: list[str | Table | Figure] = dataclasses.field(default_factory=list)
    agreed: int = 0  # How many references were met.
    problems: list[str] = dataclasses.field(default_factory=list)

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    @property
    def printed(self) -> list[str]:
        return [f"\n{block}" for block in self.blocks]

    def text(self, text: str) -> None:
        self.blocks.append(text)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        cells = [[formatted(cell) for cell in row] for row in (header, *rows)]
        self.blocks.append(Table(title, cells))

    def compare(self, title: str, *checks: Check) -> None:
        self.agreed += sum(check.agrees for check in checks if check.reference)
        self.problems += [f"{check.quantity} differs" for check in checks if not check.agrees]

        def row(check: Check) -> list[str]:
            digits = [len(Decimal(x).as_tuple().digits) for x in check.reference.split(",") if x]
            verdict = check.reference and ("yes" if check.agrees else "NO")
            ours = formatted(check.ours, max([4, *digits]))
            return [check.quantity, ours, check.reference, check.published, verdict]

        self.table(title, ["", "ours", "reference", "published", "agrees"], map(row, checks))

    def figure(self, name: str, figure: Any, caption: str) -> None:
        path = self.out / f"{self.name}_{name}.png"
        figure.savefig(path, dpi=100)
        plt.close(figure)
        self.blocks.append(Figure(caption, path))


def panels(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    """`plt.subplots`, at a size that suits the report."""
    size = min(5.5 * columns, 13), (4 if rows == 1 else 3) * rows
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
