"""Imports point downwards, and only the backend knows how XLA is served."""

import re
from pathlib import Path

import pytest

from jaxkf.backend import Workload, choose_plan, driving
from jaxkf.backend._plan import plan_sweep

PACKAGE = Path(__file__).parent.parent / "jaxkf"
LAYERS = [
    "backend",
    "linalg",
    "models",
    "data",
    "methods",
    "inference",
    "diagnostics",
    "control",
    "tuning",
    "series",
    "storage",
]


def sources(pattern):
    return [(path, path.read_text(encoding="utf-8")) for path in PACKAGE.glob(pattern)]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downwards(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    if layer != "backend":
        allowed += ["_inputs", "_status", "_tables"]
    for path, text in sources(f"{layer}/**/*.py"):
        assert set(re.findall(r"^\s*from jaxkf\.(\w+)", text, re.M)) <= set(allowed), path


@pytest.mark.parametrize(("part", "below"), [("search", set()), ("verdict", {"tuning.search"})])
def test_the_search_and_the_verdict_know_nothing_of_filters(part, below):
    allowed = {"_status", "backend", "linalg", f"tuning.{part}"} | below
    for path, text in sources(f"tuning/{part}/*.py"):
        assert set(re.findall(r"^from jaxkf\.((?:tuning\.)?\w+)", text, re.M)) <= allowed, path


def test_the_backend_keeps_its_secrets():
    for path, text in sources("**/*.py"):
        if path.parent.name != "backend":
            assert not re.search(r"jaxkf\.backend\._|Unrolled|is_unrolled|jax\._src", text), path
        assert "__version_info__" not in text or path.name == "_jax_0_10.py", path


def test_a_plan_follows_size_work_and_platform():
    small = Workload(10**6, 2, 1, 1, may_unroll=True, may_settle=True)
    large = small._replace(states=20)
    assert choose_plan(small).unrolled
    assert not choose_plan(large).unrolled
    many_outputs = small._replace(steps=200, outputs=10, transition_entries=4)
    assert choose_plan(many_outputs).unrolled
    with driving(runs=500, retries=True):
        assert not choose_plan(many_outputs).unrolled
    assert not choose_plan(small._replace(steps=20, is_curved=True)).unrolled
    dense = large._replace(may_use_matrix=True, noise_inputs=large.states)
    assert choose_plan(dense).tries_matrix
    assert not choose_plan(dense._replace(outputs=500)).tries_matrix
    assert not choose_plan(dense._replace(steps=5)).tries_matrix
    with driving(runs=1024, retries=True):  # A wide sweep of a short record.
        assert choose_plan(dense._replace(steps=5)).tries_matrix
    assert choose_plan(large).settles
    assert not choose_plan(large._replace(steps=100)).settles
    assert not choose_plan(large._replace(gaps=10**4)).settles
    assert plan_sweep("gpu").chunk > plan_sweep("cpu").chunk > plan_sweep("cpu", 2**20).chunk == 1
