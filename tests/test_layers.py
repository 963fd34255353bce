"""Imports point downwards, names are unique, and only the backend knows how XLA is served."""

import inspect
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pytest

import jaxkf as kf
from jaxkf.backend import Workload, choose_plan, driving
from jaxkf.backend._plan import plan_sweep

PACKAGE = Path(__file__).parent.parent / "jaxkf"
LAYERS = """backend base special linalg models data engine methods sweeping inference diagnostics
    control fitting series systems storage plot""".split()  # noqa: SIM905


def sources(pattern):
    return [(path, path.read_text(encoding="utf-8")) for path in PACKAGE.glob(pattern)]


def imports_of(text):
    return re.findall(r"^\s*from jaxkf\.([\w.]+)", text, re.M)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downwards(layer):
    for path, text in sources(f"{layer}/**/*.py"):
        found = {name.partition(".")[0] for name in imports_of(text)}
        assert found <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_every_module_lies_in_a_layer():
    found = {x.stem for x in PACKAGE.iterdir() if x.suffix == ".py" or any(x.glob("*.py"))}
    assert found == {*LAYERS, "__init__", "ud"}


def test_the_loop_knows_no_family():
    for path, text in sources("engine/*.py"):
        assert not [x for x in imports_of(text) if re.match(r"engine\.[a-z]", x)], path


def test_no_class_name_is_used_twice():
    texts = (text for _, text in sources("**/*.py"))
    counts = Counter(x for text in texts for x in re.findall(r"^ *class _?(\w+)[(:]", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("part", ["search", "verdict"])
def test_the_search_and_the_verdict_know_nothing_of_filters(part):
    allowed = "backend", "base", "linalg", "fitting.search", f"fitting.{part}"
    for path, text in sources(f"fitting/{part}/*.py"):
        assert all(name.startswith(allowed) for name in imports_of(text)), path


def test_the_backend_keeps_its_secrets():
    for path, text in sources("**/*.py"):
        if path.relative_to(PACKAGE).parts[0] not in ("backend", "sweeping"):
            assert not re.search(r"jaxkf\.backend\.|Unrolled|is_unrolled|jax\._src", text), path
        may_ask = path.match("compat/_jax_0_10.py") or path.match("compat/_chaining.py")
        assert "__version_info__" not in text or may_ask, path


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


def public_callables(module):
    for value in filter(callable, (getattr(module, name) for name in module.__all__)):
        if not (isinstance(value, type) and issubclass(value, Warning)):
            yield value
        for name, member in inspect.getmembers(value) if isinstance(value, type) else ():
            member = getattr(member, "fget", member)
            if name[0] != "_" and getattr(member, "__module__", "").startswith("jaxkf"):
                yield from filter(inspect.isroutine, [member])


@pytest.mark.parametrize("module", [kf, kf.series, kf.systems, kf.plot, kf.ud])
def test_public_signatures_say_more_than_any(module):
    vague = []
    for function in public_callables(module):
        signature = inspect.signature(function)
        hints = {x.name: x.annotation for x in signature.parameters.values() if x.name[0] != "_"}
        hints |= {} if isinstance(function, type) else {"result": signature.return_annotation}
        vague += [f"{function.__qualname__}: {name}" for name, x in hints.items() if x is Any]
    assert vague == []
