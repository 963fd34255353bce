"""The benchmark's tables and its figure."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.filters import Row


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def _number(x: float) -> str:
    return "fails" if math.isnan(x) else f"{float(f'{x:.2g}'):,.10g}"


def markdown(rows: list[Row], extras: list[Any]) -> str:
    found = {row[:4]: row for row in rows}
    cases, dtypes, tasks, libraries = (
        list(dict.fromkeys(key[i] for key in found)) for i in range(4)
    )

    def by_task(title: str, dtype: str, cell: Callable[[Row, Row], str]) -> str:
        def one(case: str, task: str) -> str:
            ours, theirs = (found.get((case, dtype, task, name)) for name in ("jaxkf", "dynamax"))
            return cell(ours, theirs) if ours and theirs else ""

        return _table(
            title,
            ["model", *tasks],
            ([case, *(one(case, task) for task in tasks)] for case in cases),
        )

    def speed(ours: Row, theirs: Row) -> str:
        ratio = theirs.nanoseconds / ours.nanoseconds
        verdict = "dynamax fails" if math.isnan(ratio) else f"{_number(ratio)}×"
        return f"{verdict} ({_number(ours.nanoseconds)})"

    def overhead(ours: Row, theirs: Row) -> str:
        seconds = f"{ours.compile_seconds:.1f} : {theirs.compile_seconds:.1f} s"
        return f"{seconds}, {ours.megabytes:.0f} : {theirs.megabytes:.0f} MB"

    def against_all(case: str, task: str) -> list[str]:
        ours, *others = (found.get((case, dtypes[0], task, name)) for name in libraries)
        return [
            case,
            task,
            *(
                _number(row.nanoseconds / ours.nanoseconds) if row and ours else ""
                for row in others
            ),
        ]

    parts = []
    for dtype in dtypes:
        parts.append(
            by_task(
                f"Speed-up over dynamax, {dtype} (jaxkf's ns per member and step)", dtype, speed
            )
        )
        parts.append(by_task(f"Compile time and memory, jaxkf : dynamax, {dtype}", dtype, overhead))
    if rows:
        pairs = dict.fromkeys((row.case, row.task) for row in rows)
        parts.append(
            _table(
                f"Speed-up over each peer, {dtypes[0]}",
                ["model", "task", *libraries[1:]],
                (against_all(*pair) for pair in pairs),
            )
        )
    cells = (
        [what, who, _number(1e3 * run), f"{first:.1f}", f"{memory:.0f}", result]
        for what, who, run, first, memory, result in extras
    )
    parts.append(
        _table(
            "Other costs, float64",
            ["what", "who", "run (ms)", "compile (s)", "MB", "result"],
            cells,
        )
    )
    return "\n".join(parts)


def draw(rows: list[Row], path: Path) -> None:
    """Cost against the number of states, for the dense models in float64."""
    dense = [row for row in rows if row.case.startswith("dense") and row.dtype == "float64"]
    if not dense:
        return
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, task in zip(figure.subplots(1, 2, sharey=True), ("one", "one gradient"), strict=True):
        for library in dict.fromkeys(row.library for row in dense):
            points = [
                (int(r.case[5:]), r.nanoseconds)
                for r in dense
                if (r.library, r.task) == (library, task)
            ]
            ax.loglog(
                [n for n, _ in points],
                [t for _, t in points],
                "o-",
                label=library,
                linewidth=3 if library == "jaxkf" else 1,
            )
        sizes = sorted({int(row.case[5:]) for row in dense})
        ax.set_xticks(sizes, map(str, sizes))
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        ax.set(
            xlabel="states (half as many outputs)",
            ylabel="ns per step",
            title="gradient" if "gradient" in task else "log-likelihood",
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)
