"""`power_transform`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._families.transformations import FAMILIES, BoxCoxNegative
from .._fitting.power_problem import PowerLikelihood
from .._inputs import arguments, columns, power_input, responses
from .._inputs.formulas.formula import caller_names
from .._inputs.power_structure import SeparateLikelihood, Structure
from .._likelihood.design import CollinearError, triangular_factor
from .._results import notes
from .._results.power import power_records as _power_records  # noqa: F401  (registers how to save)
from .._results.power.results import PowerTransformResults
from .._types import Array

_LARGEST_LMBDA = 1e100  # if a response needs a larger λ to bend it, λ's variance overflows


def _check_responses(structure: Structure, family: Any) -> None:
    rows, sample, weights = structure.rows, structure.sample, structure.weights
    label = f"The weights {sample.sources.get('weights') or ''}".strip()
    columns.require(weights >= 0, weights, rows.index, f"{label} are negative")
    if not weights.any():
        raise ValueError("The weights are all 0.")
    for i, name in enumerate(sample.endog_names):
        responses.check_domain(rows.endog[:, i], name, rows.index, family)
        if not (used := structure.used(i)).size:
            raise ValueError(f"The response {name!r} is missing in every row.")
        responses.check_varies(rows.endog[used, i], name)
    # MixedLM takes crossed effects as the variance components of a single group.
    fewest = 1 if structure.random and structure.random.components else 2
    if sample.labels is not None and not fewest <= sample.n_groups < sample.n_rows:
        raise ValueError(
            f"A mixed model needs more than one group and fewer groups than rows; there are "
            f"{sample.n_groups} groups and {sample.n_rows} rows."
        )
    if sample.labels is not None and len(sample.endog_names) > 1:
        raise ValueError(f"A mixed model takes one response, not {sample.endog_names!r}.")


def _check_rank(
    names: list[str], likelihood: PowerLikelihood, t: Array, when: str, joint: bool
) -> None:
    """Refuse responses with no residual variation of their own: there is no maximum."""
    errors = likelihood.errors
    t = t / (np.abs(t).max(1, keepdims=True) + 1e-300)  # or its squares may overflow
    residuals = errors.residuals(t)
    for name, own, whole in zip(names, residuals, errors.whiten(t), strict=True):
        if np.linalg.norm(own) < 1e-9 * np.linalg.norm(whole - errors.has_constant * whole.mean()):
            raise ValueError(
                f"The covariates fit the response {name!r} exactly{when}, "
                "so the likelihood has no maximum."
            )
    try:
        if joint:
            triangular_factor(residuals.T)
    except CollinearError as error:
        raise ValueError(
            f"The responses {[names[j] for j in error.columns]!r} are collinear{when}. "
            "Drop one of them."
        ) from None


def _check_estimable(names: list[str], likelihood: PowerLikelihood, joint: bool) -> None:
    (m, n), rank = likelihood.y.shape, likelihood.errors.rank
    if n < rank + (m if joint else 1) + 1:
        raise ValueError(
            f"There are too few rows ({n}) for {rank} coefficients and the responses {names!r}."
        )
    _check_rank(names, likelihood, likelihood.y, "", joint)
    for name, typical in zip(names, likelihood.typical, strict=False):
        if not typical < _LARGEST_LMBDA:
            raise ValueError(
                f"The response {name!r} is so small that this transformation is a straight line "
                "across it. Rescale it, so that its values are nearer 1."
            )
    if likelihood.powers[0].lowest == 0 and likelihood.errors.has_constant:
        _check_rank(names, likelihood, np.log(likelihood.y), " on the log scale", joint)


def _fit(structure: Structure, normalize: bool) -> PowerTransformResults:
    likelihood, joint = structure.likelihood(), not structure.independent
    m, names = likelihood.m, structure.sample.endog_names
    # The likelihood of each set of responses that share their rows, and their places.
    parts = [(likelihood, slice(None))]
    if isinstance(likelihood, SeparateLikelihood):
        parts = [(part, slice(i, i + 1)) for i, part in enumerate(likelihood.parts)]
    for part, own in parts:
        _check_estimable(names[own], part, joint)
    best = likelihood.maximum()
    if not np.isfinite(best.llf[0]):
        raise ValueError(
            "The likelihood overflows at every start; check lmbda_bounds and the response."
        )
    x = best.x[0]
    shapes, spreads = x[: likelihood.n_shape].reshape(-1, m), np.empty(m)
    for part, own in parts:
        t = part.transformed(shapes[:, own].ravel())
        _check_rank(names[own], part, t, " once transformed", joint)
        spreads[own] = t.std(1) * part.sizes
    covariance, on_bound = likelihood.covariance(x), likelihood.on_bound(x)
    flags = {
        "not_converged": not best.converged[0],
        "lmbda_on_bound": on_bound[:m].any(),
        "gamma_on_bound": on_bound[m:].any(),
        "lmbda_flat": (np.isnan(np.diag(covariance))[:m] & ~on_bound[:m]).any(),
    }
    count = sum(part.m * part.errors.rank for part, _ in parts) + joint * m * (m - 1) // 2 + len(x)
    n = int(np.count_nonzero(structure.weights))
    raised = [name for name, up in flags.items() if up]
    results = PowerTransformResults(
        structure, best, covariance, spreads, count, n, raised, normalize
    )
    results._likelihood = likelihood
    return results


def power_transform(
    obj: Any,
    data: Any = None,
    *,
    transformation: str = "box-cox",
    weights: Any = None,
    subset: Any = None,
    lmbda_bounds: tuple[float, float] | None = None,
    gamma_min: float = 0.1,
    independent: bool = False,
    groups: Any = None,
    reml: bool | None = None,
    normalize: bool = False,
    missing: str = "drop",
    eval_env: Any = None,
    **kwargs: Any,
) -> PowerTransformResults:
    """
    Estimate the power transformations that bring responses closest to normality.

    Parameters
    ----------
    obj : str, array_like or statsmodels model
        A formula, with ``"y1 + y2 ~ x"`` for several responses, and lme4's
        ``(1 | g)``, ``(x | g)``, ``(1 | a/b)`` or ``(1 | a) + (1 | b)`` for
        random effects; a vector, matrix or DataFrame of responses; or an OLS,
        WLS or MixedLM model or result.
    data : DataFrame, optional
        The data for a formula.
    transformation : {"box-cox", "yeo-johnson", "bcn"}
        Box-Cox needs positive responses; Yeo-Johnson and Box-Cox with
        negatives do not.
    weights : str or array_like, optional
        Inverse variances, as in WLS. Rows of weight 0 play no part.
    subset : array_like, optional
        A boolean mask, or index labels, of the rows to use.
    lmbda_bounds : pair of float, optional
        The range of each λ: by default unbounded, or (-3, 3) for ``"bcn"``.
    gamma_min : float
        For ``"bcn"``: the least γ. The greatest is the largest response.
    independent : bool
        Treat several responses as independent, in place of multinormal. Each
        then uses every row in which it is present.
    groups : str or array_like, optional
        Adds a Gaussian random intercept for these groups.
    reml : bool, optional
        Fit a mixed model by REML. The default follows a MixedLM result, is
        True for an unfitted MixedLM, and is False with ``groups``.
    normalize : bool
        The default scale of ``transform``, ``inverse_transform`` and ``refit``.
    missing : {"drop", "raise"}
        Leave out rows with missing values, or refuse them.
    eval_env : mapping or int, optional
        Where a formula's other names are found; by default in the caller.
    **kwargs
        Refused, with an error that names the keyword.

    Returns
    -------
    PowerTransformResults
        The estimates, with tests, intervals and the transformation itself.

    References
    ----------
    Box and Cox (1964); Velilla (1993) for several responses; Gurka et al.
    (2006) for mixed models; Hawkins and Weisberg (2017) for ``"bcn"``.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> res = bcm.power_transform("cycles ~ len + amp + load", bcm.datasets.load("wool"))
    >>> float(res.lmbda["cycles"].round(3)), float(res.rounded["cycles"])
    (-0.059, 0.0)
    """
    arguments.no_extras(kwargs, power_transform)
    family = FAMILIES[arguments.choice("transformation", transformation, FAMILIES)]
    default = (-3, 3) if family is BoxCoxNegative else (-np.inf, np.inf)
    lmbda_range = arguments.bounds(default if lmbda_bounds is None else lmbda_bounds, finite=False)
    gamma_min = arguments.number("gamma_min", gamma_min, above=0)
    reml = None if reml is None else arguments.flag("reml", reml)
    independent, names = arguments.flag("independent", independent), caller_names(eval_env, 1)
    read = power_input.read(
        obj, data, names, subset, missing, reml, independent, groups=groups, weights=weights
    )
    if reml and read.random is None:
        raise ValueError("reml needs a mixed model: pass groups, or a MixedLM.")
    structure = Structure(
        read.sample,
        read.random,
        read.reml,
        independent,
        [],
        np.zeros(0),
        read.foreign,
        read.further,
    )
    _check_responses(structure, family)
    ys = [y[structure.used(i)] for i, y in enumerate(structure.rows.endog.T)]
    gammas = [responses.gamma_range(y, gamma_min) for y in ys] if family is BoxCoxNegative else []
    structure.powers = [family.around(y) for y in ys]
    structure.bounds = np.array([*[lmbda_range] * len(ys), *gammas])
    with np.errstate(all="ignore"):
        results = _fit(structure, arguments.flag("normalize", normalize))
    results._frame = read.frame
    # One normal gains only from a value that many rows share, and that is quick to rule out.
    if any(np.unique(y, return_counts=True)[1].max() > max(len(y) / 10, 9) for y in ys):
        results._flags += ["ties"] if results._has_ties() else []
    notes.announce(list(results.flags))
    return results
