"""Each closed form, against the general case that it shortens."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._likelihood.kernels import splitting
from statsmodels_boxcoxmix._likelihood.kernels.normal_kernel import NormalKernel

from .helpers import panel, quiet


def uneven():
    """Groups of one to five rows; one has no positive value, and some no censored one."""
    data = panel().iloc[np.r_[0, 5:40, 43:150]]
    passes = (np.random.default_rng(0).random(len(data)) < 0.6) & (data.g != 3)
    columns = {"spent": data.y * passes, "held": data.y.clip(6, 20), "kept": data.bent.clip(1, 4)}
    return data.assign(v=1 + data.x, n=np.arange(len(data)) % 3 + 1, **columns)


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


@pytest.mark.parametrize(("groups", "mixing"), [(None, "np"), ("g", "np"), ("g", "smooth")])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + f", {}),
        ("y ~ 1", {"var_weights": "v", "freq_weights": "n"}),
        ("bent ~ x", {"transformation": "bcn"}),
    ],
)
def test_a_random_intercept_alone(formula, options, groups, mixing, monkeypatch):
    options = options | {"groups": groups, "mixing": mixing}
    params, own = evaluations(formula, options)
    monkeypatch.setattr(NormalKernel, "closed_derivatives", lambda *_: None)
    assert_agree(own, evaluations(formula, options, params)[1], 1e-10)


@pytest.mark.parametrize("mixing", ["np", "smooth"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("spent ~ x + f", {"hurdle": True}),
        ("spent ~ 1", {"hurdle": "~ x", "var_weights": "v", "freq_weights": "n"}),
        ("held ~ x + f", {"censored": (6, 20), "var_weights": "v", "freq_weights": "n"}),
        ("spent ~ x", {"censored": (0, None)}),
        ("kept ~ x", {"censored": (1, 4), "transformation": "bcn"}),
    ],
)
def test_exact_rows_as_their_groups_means(formula, options, mixing, monkeypatch):
    options = options | {"groups": "g", "mixing": mixing}
    params, own = evaluations(formula, options)
    monkeypatch.setattr(splitting, "serves", lambda _: False)
    other_rule = mixing == "smooth" and "hurdle" in options
    assert_agree(own, evaluations(formula, options, params)[1], 1e-4 if other_rule else 1e-8)
