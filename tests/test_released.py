"""Programs and pickles from release 3210ba0 keep working."""

import dataclasses
import json
import pickle

import jax
import pytest
from numpy.testing import assert_allclose

from tests.released import interface

STORED, CONTENTS, OUTCOMES = pickle.loads(interface.OBJECTS.read_bytes())


class Objects(dict):
    """Each is opened when it is asked for, so that one fault fails only the tests that meet it."""

    def __missing__(self, name):
        return pickle.loads(STORED[name])


def assert_same(value, expected):
    found = interface.numbers(value)
    assert expected.keys() <= found.keys()
    for path, number in expected.items():
        assert_allclose(found[path].tolist(), number, rtol=1e-9, atol=1e-12, err_msg=path)


def test_signatures_only_grow():
    today = interface.signatures()
    for name, before in json.loads(interface.SIGNATURES.read_text(encoding="utf-8")).items():
        assert name in today
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert today[name][: len(positional)] == positional, name
        assert all(p in today[name] for p in before), name
        added = [p for p in today[name] if p not in before]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize("name", STORED)
def test_an_object_opens_whole(name):
    value = Objects()[name]
    assert repr(value)
    assert str(value)
    if dataclasses.is_dataclass(value):
        assert all(hasattr(value, field.name) for field in dataclasses.fields(value))
    for copy in (value, jax.tree.map(lambda x: x, value), pickle.loads(pickle.dumps(value))):
        assert_same(copy, CONTENTS[name])


@pytest.mark.parametrize("name", OUTCOMES)
def test_objects_give_what_they_gave(name):
    assert_same(interface.USES[name](Objects()), OUTCOMES[name])


def test_reports_can_be_printed():
    fit, run = Objects()["fit"], Objects()["run"]
    assert fit.names == ("q", "start")
    assert "converged" in fit.status.message
    assert "start" in fit.summary()
    assert run.status.message
