"""Write a release's files beside this one. It is run once, on that release, with JAX 0.10.2:

mkdir release && git archive COMMIT jaxkf | tar x -C release
PYTHONPATH=release:. python -P -m tests.released.record COMMIT

`of_COMMIT.py` makes the `objects`, names those that are also `SAVED`, and lists their `USES`.
"""

import importlib
import json
import pickle
import sys

import jax

import jaxkf as kf
from tests.released import interface


def listed(value):
    return {path: x.tolist() for path, x in interface.numbers(value).items()}


def main(commit):
    jax.config.update("jax_enable_x64", True)
    release = importlib.import_module(f"tests.released.of_{commit}")
    stored = {name: pickle.dumps(value) for name, value in release.objects().items()}
    objects = {name: pickle.loads(data) for name, data in stored.items()}
    for name in release.SAVED:
        path = interface.saved_path(commit, name)
        path.parent.mkdir(exist_ok=True)
        kf.save(path, objects[name])
        objects[f"saved {name}"] = kf.load(path)

    contents = {name: listed(value) for name, value in objects.items()}
    outcomes = {name: listed(use(objects)) for name, use in release.USES.items()}
    path = interface.FOLDER / commit
    path.with_suffix(".pickle").write_bytes(pickle.dumps((stored, contents, outcomes)))
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface.signatures().items()]
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1])
