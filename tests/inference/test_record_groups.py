"""Covariates, groups of similar length, and a model for each record."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf as kf
from jaxkf.inference.records._groups import grouped, map_records
from jaxkf.inference.records._models import as_run_on

YS = [[0.1, 0.3, 0.2], [1.0, 1.2]]
UNEVEN = [3] * 20 + [1000] + [2] * 20


def of_lengths(lengths, **options):
    return kf.Sequences([np.full(n, i + 1.0) for i, n in enumerate(lengths)], **options)


def level(q):
    return kf.LinearModel(F=1, H=1, Q=q, R=1, prior=kf.Gaussian(0, 1))


COLUMNS = {"age": [30.5, 41.0], "site": [1, 0], "treated": [True, False]}


@pytest.mark.parametrize(
    "given",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).to_dict("records"),
        {name: pd.Series(x) for name, x in COLUMNS.items()},
    ],
)
def test_covariates_become_arrays_of_their_own_kind(given):
    records = kf.Sequences(YS, covariates=given)
    assert [x.dtype.kind for x in records.covariates.values()] == ["f", "i", "b"]
    assert {name: x.tolist() for name, x in records.covariates.items()} == COLUMNS
    assert records._member(1).covariates == {"age": 41, "site": 0, "treated": False}
    assert len(records) == 2
    assert records._member(0)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"age": [1, 2, 3]}, r"covariates\['age'\] must have one row for each of the 2 records"),
        ({"age": 3.0}, "Close over what they all share"),
        (pd.DataFrame({"sex": ["f", "m"]}), r"(?s)covariates\['sex'\].*factorize"),
        ({"sex": ["f", "m"]}, "factorize"),
        ({"age": [1, np.nan]}, "is NaN for record 1"),
        ({"age": [None, 1]}, "is NaN for record 0"),
        (pd.DataFrame({"n": pd.array([1, None])}), "is NaN for record 1"),
    ],
)
def test_bad_covariates_are_explained(covariates, message):
    with pytest.raises(ValueError, match=message):
        kf.Sequences(YS, covariates=covariates)


def test_groups_are_few():
    assert grouped(of_lengths(np.arange(59) % 16 + 5))._groups == ((20, 59),)
    assert grouped(of_lengths([20] * 1000 + [1000]))._groups == ((20, 1000), (1000, 1))
    steps, counts = np.array(grouped(of_lengths(range(1, 1001)))._groups).T
    assert 3 <= len(steps) <= 6
    assert_array_equal(steps, np.cumsum(counts))


def test_a_grouping_is_never_stale():
    records = grouped(of_lengths(UNEVEN))
    assert len(records._groups) == 2
    assert records._take(np.full(len(records), 20))._groups is None
    assert jax.jit(grouped)(records)._groups is None


def test_records_are_mapped_in_groups_and_come_back_in_order():
    records, rows = grouped(of_lengths(UNEVEN)), jnp.arange(41.0)

    def sums(records, rows):
        return map_records(lambda x, row: (row * jnp.nansum(x.y), len(x.y)), records, rows)

    totals = np.multiply(UNEVEN, np.arange(1, 42))
    for found, steps in (sums(records, rows), jax.jit(sums)(records, rows)):
        assert_allclose(found, rows * totals)
        assert_array_equal(steps, np.maximum(UNEVEN, 3))
    assert_allclose(jax.grad(lambda rows: sums(records, rows)[0].sum())(rows), totals)
    assert_array_equal(sums(of_lengths(UNEVEN), rows)[1], 1000)


def test_a_member_gets_its_prior_and_its_steps():
    records = kf.Sequences(YS, priors=[kf.Gaussian(1, 2), kf.Gaussian(3, 4)])
    model = as_run_on(level(kf.PerStep([1, 2, 3])), records._take(1, steps=2))
    assert (model.prior.mean.item(), model.Q.values.ravel().tolist()) == (3, [1, 2])


def scaled(scale, q):
    return level(scale * q)


def test_record_models_build_each_row():
    models = kf.RecordModels(jax.tree_util.Partial(scaled, jnp.array(2.0)), [1.0, 3.0])
    assert [x.Q.item() for x in pickle.loads(pickle.dumps(models))] == [2, 6]
    assert jax.jit(lambda models, i: models[i].Q + models[-1].Q)(models, 0).item() == 8
    with pytest.raises(IndexError, match="no record 2"):
        models[2]
