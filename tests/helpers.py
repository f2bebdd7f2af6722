"""Data and fits shared by the tests, and a likelihood written without the package."""

import json
import os
import warnings
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import statsmodels_boxcoxmix as bcm

DATA = Path(__file__).parent / "data"
STRENGTH = "y ~ C(cut, Treatment('Lengthwise')) * lot"
DEATHS = "Deaths + Survived ~ Treatment"


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def load(name):
    if name == "strength":
        beside = Path(__file__).parents[2] / "shared" / "data" / "strength.csv"
        path = Path(os.environ.get("BOXCOXMIX_STRENGTH", beside))
        if not path.exists():
            pytest.skip("the strength data are not distributed; set BOXCOXMIX_STRENGTH")
        return pd.read_csv(path)
    data = bcm.datasets.load(name)
    return data.assign(Survived=data.Total - data.Deaths) if name == "betablocker" else data


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def panel(seed=1, groups=30, size=5):
    """Two clusters of groups, with a response for every model."""
    rng = np.random.default_rng(seed)
    n = groups * size
    g = np.repeat(np.arange(groups), size)
    x, f = rng.uniform(1, 3, n), rng.choice(list("abc"), n)
    eta = 0.4 * x + 0.3 * (f == "b") - 0.2 * (f == "c") + np.where(g % 3, 0.0, 1.2)
    y = (1 + 0.3 * (1 + eta + 0.3 * rng.normal(size=n))) ** (1 / 0.3)
    wins = rng.binomial(12, special.expit(eta - 1.5))
    columns = {"y": y, "x": x, "f": f, "g": g, "signed": y - 5, "count": rng.poisson(np.exp(eta))}
    bent = 2 * np.sinh(np.log(y) - 1.2)
    return pd.DataFrame(columns | {"wins": wins, "losses": 12 - wins, "bent": bent})


F = sm.families
MODELS = {
    "box-cox": (bcm.boxcoxmix, "y", {}),
    "normalized": (bcm.boxcoxmix, "y", {"normalize": True}),
    "fixed": (bcm.boxcoxmix, "y", {"lmbda": 0}),
    "yeo-johnson": (bcm.boxcoxmix, "signed", {"transformation": "yeo-johnson"}),
    "bcn": (bcm.boxcoxmix, "bent", {"transformation": "bcn"}),
    "poisson": (bcm.mixglm, "count", {"family": F.Poisson()}),
    "poisson-gq": (bcm.mixglm, "count", {"family": F.Poisson(), "mixing": "gq"}),
    "probit": (bcm.mixglm, "wins + losses", {"family": F.Binomial(F.links.Probit())}),
    "gamma": (bcm.mixglm, "y", {"family": F.Gamma(F.links.Log())}),
    "inverse-gaussian": (bcm.mixglm, "y", {"family": F.InverseGaussian(F.links.Log())}),
    "gaussian": (bcm.mixglm, "y", {"family": F.Gaussian()}),
    "odds": (bcm.boxcox_logitmix, "wins + losses", {}),
}


def model_of(name, data=None, rhs="x + f", **options):
    build, response, own = MODELS[name]
    options = {"groups": "g", "k_mass": 2} | own | options
    return build(f"{response} ~ {rhs}", panel() if data is None else data, **options)


@cache
def fit_with(name, cov_type):
    with quiet() if name.endswith("gq") else nullcontext():  # two nodes are too few
        return model_of(name).fit(cov_type=cov_type)


def fit_of(name):
    return fit_with(name, "auto")


@cache
def oxboys_fit(k=8, **options):
    return bcm.boxcoxmix("height ~ age", load("oxboys"), groups="boy", k_mass=k, **options).fit()


def naive_density(name, res, y, eta):
    """The log-density of each row given eta, from scipy alone."""
    lmbda, sigma = res.lmbda, res.sigma
    if name == "yeo-johnson":
        jacobian = (lmbda - 1) * np.sign(y) * np.log1p(np.abs(y))
        return stats.norm.logpdf(stats.yeojohnson(y, lmbda), eta, sigma) + jacobian
    if name == "bcn":
        root = np.hypot(y, res.gamma)
        z = (y + root) / 2
        return stats.norm.logpdf(special.boxcox(z, lmbda), eta, sigma) + np.log(z**lmbda / root)
    if name == "normalized":
        g = stats.gmean(y)
        t = g + g * special.boxcox(y / g, lmbda)
        return stats.norm.logpdf(t, eta, sigma) + (lmbda - 1) * np.log(y / g)
    if name in ("box-cox", "fixed"):
        return stats.norm.logpdf(special.boxcox(y, lmbda), eta, sigma) + (lmbda - 1) * np.log(y)
    if name == "odds":
        odds = special.inv_boxcox(eta, lmbda)
        return stats.binom.logpmf(y[:, 0], y.sum(1), odds / (1 + odds))
    if name == "probit":
        return stats.binom.logpmf(y[:, 0], y.sum(1), stats.norm.cdf(eta))
    if name == "gamma":
        return stats.gamma.logpdf(y, sigma**-2, scale=np.exp(eta) * sigma**2)
    if name == "inverse-gaussian":
        return stats.invgauss.logpdf(y, np.exp(eta) * sigma**2, scale=sigma**-2)
    if name == "gaussian":
        return stats.norm.logpdf(y, eta, sigma)
    return stats.poisson.logpmf(y, np.exp(eta))


def naive_joint(name, res):
    """Log of mass times density, for each group and mass point."""
    model = res.model
    fixed = model.exog[:, 1:] @ np.asarray(res.fe_params)
    rows = np.column_stack(
        [naive_density(name, res, model.endog, fixed + z) for z in res.mass_points]
    )
    groups = np.arange(len(rows)) if model.groups is None else model.groups
    return pd.DataFrame(rows).groupby(groups).sum().to_numpy() + np.log(res.mass_probs)


def naive_llf(name, res):
    return special.logsumexp(naive_joint(name, res), axis=1).sum()


def differences(function, params, steps):
    """Central differences, one column a parameter."""
    params = np.asarray(params)
    columns = [
        (function(params + h) - function(params - h)) / (2 * h.sum()) for h in np.diag(steps)
    ]
    return np.array(columns).T
