"""A hurdle in two pieces, against the general case that it shortens."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._likelihood.kernels import hurdle_pieces

from .helpers import panel, quiet


def uneven():
    """Groups of one to five rows; one has no positive value."""
    data = panel().iloc[np.r_[0, 5:40, 43:150]]
    passes = (np.random.default_rng(0).random(len(data)) < 0.6) & (data.g != 3)
    return data.assign(v=1 + data.x, n=np.arange(len(data)) % 3 + 1, spent=data.y * passes)


def evaluations(formula, options, params=None):
    """The likelihood and its derivatives, a little way from a fit."""
    model = bcm.boxcoxmix(formula, uneven(), **{"k_mass": 2} | options)
    if params is None:
        with quiet():
            params = model.fit(maxiter=4, cov_type="conditional").params
        params *= 1 - 0.01 * np.cos(np.arange(len(params))) ** 2
        params[params.index.str.startswith(("re_sd", "re_corr"))] = 0.3
    methods = model.loglike, model.loglikeobs, model.score, model.score_obs, model.hessian
    return params, [method(params) for method in methods]


def assert_agree(own, general, tol):
    for one, other in zip(own, general, strict=True):
        assert_allclose(one, other, rtol=tol, atol=tol * np.abs(other).max())


@pytest.mark.parametrize("mixing", ["np", "smooth"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("spent ~ x + f", {"hurdle": True}),
        ("spent ~ 1", {"hurdle": "~ x", "var_weights": "v", "freq_weights": "n"}),
    ],
)
def test_positive_values_as_their_groups_means(formula, options, mixing, monkeypatch):
    options = options | {"groups": "g", "mixing": mixing}
    params, own = evaluations(formula, options)
    monkeypatch.setattr(hurdle_pieces, "applies", lambda _: False)
    other_rule = mixing == "smooth"
    assert_agree(own, evaluations(formula, options, params)[1], 1e-4 if other_rule else 1e-8)
