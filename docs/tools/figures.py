"""Draw the figures of the tutorial and the gallery again, into docs/img."""

import argparse
import io
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

from experiments import NAMES, ON_REQUEST
from experiments.__main__ import main as run_experiments
from experiments._runner import set_up_jax

ALL = NAMES + ON_REQUEST
DOCS = Path(__file__).parents[1]
BLOCK_OR_IMAGE = re.compile(r"^```python\n(.*?)^```|\]\((img/\w+\.png)\)", re.MULTILINE | re.DOTALL)


def parts(page: str) -> list[tuple[str, str]]:
    """A page's Python blocks and images in order, as (code, "") or ("", path)."""
    return BLOCK_OR_IMAGE.findall((DOCS / page).read_text(encoding="utf-8"))


def store(png: Path | io.BytesIO, path: str) -> None:
    """Save with a palette of colours, which takes about a third of the space."""
    image = Image.open(png).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(DOCS / path, optimize=True)
    print(f"Wrote docs/{path}, {(DOCS / path).stat().st_size / 1000:.0f} kB")


def draw_tutorial() -> None:
    """Run the page. Each of its images is the figure that the code before it drew last."""
    namespace: dict[str, Any] = {"__name__": "__main__"}
    for code, path in parts("tutorial.md"):
        if code:
            exec(code, namespace)
        else:
            plt.savefig(png := io.BytesIO(), dpi=100)
            plt.close("all")
            store(png, path)


def copy_gallery(names: list[str], results: Path) -> None:
    """Take the figures that the gallery shows from a folder of the experiments' results."""
    for path in (path for _, path in parts("experiments.md") if path):
        name = Path(path).name
        # The longest match, as the figure motor_tuning_peaks is not one of motor's.
        if max((n for n in ALL if name.startswith(f"{n}_")), key=len) in names:
            store(results / name, path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.tools.figures", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="tutorial, or an experiment (default: all but the longest)",
    )
    parser.add_argument(
        "--results", type=Path, help="the folder of an earlier run of the experiments, to reuse"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {"tutorial", *ALL}:
        parser.error(f"not the tutorial or an experiment: {', '.join(sorted(unknown))}")
    names = options.names or ["tutorial", *NAMES]

    set_up_jax()
    if "tutorial" in names:
        draw_tutorial()
    if experiments := [name for name in names if name in ALL]:
        with TemporaryDirectory() as folder:
            if not options.results and run_experiments([*experiments, "--out", folder]):
                raise SystemExit("An experiment has a problem, so the gallery is left as it was.")
            copy_gallery(experiments, options.results or Path(folder))


if __name__ == "__main__":
    main()
