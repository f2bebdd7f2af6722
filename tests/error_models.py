"""Data and models with a σ formula, correlated errors or nesting, and their dense likelihood."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import statsmodels_boxcoxmix as bcm


@cache
def _visits(seed, groups):
    rng, n = np.random.default_rng(seed), groups * 6
    g, t = np.repeat(np.arange(groups), 6), np.tile([0, 1, 2, 4, 5, 8], groups)
    x, inner = rng.uniform(1, 3, n), np.tile([0, 1, 0, 1, 2, 2], groups)
    serial = np.linalg.cholesky(0.6 ** np.abs(t[:6, None] - t[:6]))
    errors = (rng.normal(size=(groups, 6)) @ serial.T).ravel() * 0.25 * np.exp(0.3 * (x - 2))
    effects = np.where(g % 3, 0, 1.5) + rng.normal(size=groups)[g] * (0.2 + 0.1 * x)
    effects += rng.normal(size=(groups, 3))[g, inner] * (0.1 + 0.1 * x)
    columns = {"y": (1.6 + 0.3 * (0.4 * x + effects + errors)) ** (1 / 0.3), "x": x, "g": g, "t": t}
    columns |= {"inner": inner, "w": rng.uniform(0.5, 2, n), "f": rng.choice(list("ab"), n)}
    data = pd.DataFrame(columns | {"jitter": t + rng.uniform(0, 0.5, n)})
    return data.sample(frac=0.9, random_state=seed)


def visits(seed=1, groups=30):
    """Shuffled rows with missed visits, two clusters of groups, and units nested in the groups."""
    return _visits(seed, groups).copy()


AR1 = {"correlation": "ar1", "time": "t"}
ERROR_MODELS = {
    "sigma": ("(1 | g)", {"sigma_formula": "~ x + f", "mixing": "normal"}),
    "sigma-np": ("(x | g)", {"sigma_formula": "~ x", "k_mass": 2, "var_weights": "w"}),
    "ar1": ("(1 | g)", AR1 | {"mixing": "normal"}),
    "ar1-np": ("(1 | g)", AR1 | {"k_mass": 2, "time": "jitter", "var_weights": "w"}),
    "ar1-smooth": ("(x | g)", AR1 | {"mixing": "smooth", "k_mass": 2, "sigma_formula": "~ x"}),
    "unstructured": ("(1 | g)", {"correlation": "unstructured", "time": "t"}),
    "unstructured-np": (
        "(1 | g)",
        {"correlation": "unstructured", "time": "t", "k_mass": 2, "var_weights": "w"},
    ),
    "nested": ("(1 | g/inner)", {"mixing": "normal"}),
    "nested-np": ("(1 | g) + (x | g:inner)", {"k_mass": 2, "var_weights": "w"}),
    "nested-smooth": (
        "(x | g) + (1 | g:inner)",
        {"mixing": "smooth", "k_mass": 2, "sigma_formula": "~ x"},
    ),
}


def error_model(name, data=None, **options):
    random, own = ERROR_MODELS[name]
    return bcm.boxcoxmix(
        f"y ~ x + f + {random}", visits() if data is None else data, **own | options
    )


@cache
def error_fit(name):
    return error_model(name).fit()


def _effects_covariance(params, level, z):
    if f"{level}_sd" not in params:
        return 0.0
    loadings = z * [params[f"{level}_sd"], params.get(f"{level}_sd[x]", 0)]
    r = params.get(f"{level}_corr[Intercept, x]", 0)
    return loadings @ np.array([[1, r], [r, 1]]) @ loadings.T


def dense_parts(name, params, rows):
    """One group's covariances, from the reported parameters: of its effects, and of its errors."""
    options, z = ERROR_MODELS[name][1], np.column_stack([np.ones(len(rows)), rows.x])
    log_sigmas = params.get("log_sigma:x", 0) * rows.x
    log_sigmas += params.get("log_sigma:f[T.b]", 0) * (rows.f == "b")
    log_sigmas += np.array([params.get(f"log_sigma:t[T.{t}]", 0) for t in rows.t])
    sigmas = (
        params["sigma"] * np.exp(log_sigmas) / np.sqrt(rows.w if "var_weights" in options else 1)
    )
    times, correlation = rows[options.get("time", "t")].to_numpy(), np.eye(len(rows))
    if "rho" in params:
        correlation = params["rho"] ** np.abs(times[:, None] - times)
    elif "correlation" in options:
        pairs = [[f"corr[{min(a, b)}, {max(a, b)}]" for a in times] for b in times]
        correlation = np.array([[params.get(pair, 1.0) for pair in row] for row in pairs])
    same = rows.inner.to_numpy()[:, None] == rows.inner.to_numpy()
    effects = _effects_covariance(params, "re", z) + _effects_covariance(params, "inner", z) * same
    return effects + 0 * correlation, correlation * np.outer(sigmas, sigmas)


def dense_means(res, rows):
    """Each component's mean of the transformed response (K × n)."""
    table = res.mass_table
    slopes = table["x"].to_numpy() if "x" in table else np.full(len(table), res.params["x"])
    fixed = res.params["f[T.b]"] * (rows.f == "b").to_numpy()
    return table["Intercept"].to_numpy()[:, None] + np.outer(slopes, rows.x) + fixed


def dense_log_joint(name, res, rows):
    """The log of each component's mass times its density of one group's transformed responses."""
    residuals = special.boxcox(rows.y.to_numpy(), res.lmbda) - dense_means(res, rows)
    normal = stats.multivariate_normal(cov=sum(dense_parts(name, res.params, rows)))
    return np.log(res.mass_probs) + np.array([normal.logpdf(own) for own in residuals])


def dense_llf(name, res, data):
    groups = sum(
        special.logsumexp(dense_log_joint(name, res, rows)) for _, rows in data.groupby("g")
    )
    return groups + (res.lmbda - 1) * np.log(data.y).sum()
