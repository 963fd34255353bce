"""R̂ and the effective size, beside ArviZ's."""

import arviz
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from jaxkf.fitting.posterior._convergence import effective_size, r_hat


def chains(correlation, shape=(4, 1000)):
    noise = np.random.default_rng(0).normal(size=shape)
    return scipy.signal.lfilter([1], [1, -correlation], noise)


CASES = {
    "independent": chains(0),
    "slow": chains(0.95),
    "antithetic": chains(-0.6),
    "odd length": chains(0.5, (3, 333)),
    "short": chains(0.3, (2, 9)),
    "ties": chains(0.5).round(),
    "heavy tails": chains(0.5) ** -3,
    "one chain is wider": chains(0.2) * np.array([1, 1, 1, 3])[:, None],
    "one chain is elsewhere": chains(0.2) + np.array([0, 0, 0, 3])[:, None],
}


@pytest.mark.parametrize("name", CASES)
def test_they_equal_those_of_arviz(name):
    draws = CASES[name]
    assert_allclose(r_hat(draws), arviz.rhat(draws), rtol=1e-10)
    assert_allclose(effective_size(draws), arviz.ess(draws), rtol=1e-10)


@pytest.mark.parametrize("value", [1.5, np.nan])
def test_draws_that_never_move_have_neither(value):
    with np.errstate(all="ignore"):
        assert np.isnan([f(np.full((4, 100), value)) for f in (r_hat, effective_size)]).all()
