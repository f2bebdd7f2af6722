"""The likelihood and its derivatives, against scipy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from .helpers import MODELS, differences, fit_of, model_of, naive_joint, naive_llf, oxboys_fit


@pytest.mark.parametrize("name", MODELS)
def test_llf_and_posterior_match_a_naive_density(name):
    res = fit_of(name)
    assert res.converged
    assert res.llf == pytest.approx(naive_llf(name, res), abs=1e-8)
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-8)
    joint = naive_joint(name, res)
    assert_allclose(res.model.loglikeobs(res.params), special.logsumexp(joint, axis=1))
    assert_allclose(res.posterior, special.softmax(joint, axis=1), atol=1e-9)
    assert_allclose(res.random_effects, special.softmax(joint, axis=1) @ res.mass_points)


@pytest.mark.parametrize("groups", ["g", None])
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_away_from_the_maximum(name, groups):
    model, res = model_of(name, groups=groups), fit_of(name)
    errors = res.bse.fillna(0.1).to_numpy()
    params = res.params.to_numpy() + 0.3 * errors * np.cos(np.arange(len(errors)))
    steps, scale = 1e-5 * errors, np.outer(errors, errors)
    assert_allclose(
        model.score_obs(params) * errors,
        differences(model.loglikeobs, params, steps) * errors,
        atol=1e-6,
    )
    assert_allclose(model.score(params), model.score_obs(params).sum(0))
    assert_allclose(
        model.hessian(params) * scale,
        differences(model.score, params, steps) * scale,
        atol=1e-5,
        rtol=1e-6,
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_score_vanishes_at_the_fit(name):
    res = fit_of(name)
    assert np.nanmax(np.abs(res.model.score(res.params) * res.bse)) < 1e-6


@pytest.mark.parametrize("lmbda", [0.0, 2.7e-15, 1e-9, 0.01])
def test_derivatives_in_lmbda_near_zero(lmbda):
    res = fit_of("box-cox")
    params = np.append(fit_of("fixed").params, lmbda)
    numeric = differences(res.model.score, params, np.full(len(params), 1e-6))
    assert_allclose(res.model.hessian(params), numeric, rtol=1e-5, atol=1e-3)


def test_loglike_holds_where_the_textbook_scale_is_cramped():
    res = oxboys_fit()
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-7)
    assert naive_llf("box-cox", res) == pytest.approx(res.llf, abs=1e-6)


def test_parameters_outside_their_range():
    res = fit_of("box-cox")
    for name, value in [("sigma", -1.0), ("mass_prob[0]", 1.5)]:
        params = res.params.copy()
        params[name] = value
        assert res.model.loglike(params) == -np.inf
        with pytest.raises(ValueError, match="outside their range"):
            res.model.score(params)
    with pytest.raises(ValueError, match="8 finite parameters"):
        res.model.loglike([1.0, 2.0])
