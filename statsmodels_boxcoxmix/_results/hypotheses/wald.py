"""Wald tests.

statsmodels' own versions index ``params`` by design column, and let one
parameter without an error spoil the tests of all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._runtime import warn
from ..._types import Array
from .. import companions
from ..members.covariance_members import CovarianceMembers
from .estimable import PartialCovariance


def _constraints(res: CovarianceMembers, given: Any) -> tuple[Array, Array]:
    """R and q."""
    names = res._parameters.names
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the constraint: {error}\nThe parameters are {names!r}."
        ) from None
    return parsed.coefs, parsed.constants


@dataclass
class _Tested:
    """All that statsmodels' Wald tests read from a fit, with one test's degrees of freedom."""

    params: Array
    model: Any
    normalized_cov_params: Array
    cov_params: Callable[..., Array]
    df_resid: Any
    use_t: bool


def _tested(res: CovarianceMembers, matrix: Array, use_t: bool | None, joint: bool) -> _Tested:
    """A constraint has the fewest degrees of freedom of any parameter that it involves."""
    df = np.where(matrix != 0, res._parameter_df, np.inf).min(None if joint else 1)
    if joint and np.isfinite(noisy := _jackknife_df(res, matrix)):
        # As in Hotelling's test, each further constraint costs one degree of freedom.
        df = np.minimum(df, max(noisy - np.linalg.matrix_rank(matrix) + 1, min(noisy, 3)))
    use_t = bool(np.isfinite(df).any()) if use_t is None else use_t
    if np.isinf(df).all():
        df = res.df_resid_inference
    else:
        df = df.flat[0] if np.all(df == df.flat[0]) else np.minimum(df, 1e15)
    return _Tested(res.params, res.model, res.cov_params_default, res.cov_params, df, use_t)


def _jackknife_df(res: CovarianceMembers, matrix: Array) -> float:
    """The fewest degrees of freedom of any jackknife variance among the tested coefficients."""
    involved = matrix[:, res._parameters.where("coef")].any(0)
    return float(companions.jackknife_df(res)[:-1][involved].min(initial=np.inf))


def _check_enough_clusters(res: CovarianceMembers, n_constraints: int) -> None:
    """A sandwich is noisy, and a joint test finds the directions in which it is too small."""
    settings = res._estimate.settings
    n_clusters = settings.n_clusters or res.n_groups
    if settings.sandwich and n_constraints >= max(5, n_clusters / 5):
        warn(
            f"A joint test of {n_constraints} constraints rejects too often when the covariance "
            f"is estimated from only {n_clusters} clusters. Test fewer at a time, or use the "
            "default cov_type with the clusters as groups.",
            ValueWarning,
        )


def t_test(res: CovarianceMembers, r_matrix: Any, cov_p: Any, use_t: bool | None) -> Any:
    matrix, values = _constraints(res, r_matrix)
    if complaint := res._partial_covariance(cov_p).complaint(matrix, res._parameters.names):
        warn(complaint, ValueWarning)
    tested = _tested(res, matrix, use_t, False)
    result = LikelihoodModelResults.t_test(tested, (matrix, values), cov_p, tested.use_t)
    result.df = 1
    return result


def joint_test(
    res: CovarianceMembers, r_matrix: Any, cov_p: Any, invcov: Any, use_f: Any, *options: Any
) -> Any:
    matrix, values = _constraints(res, r_matrix)
    if invcov is None:
        covariance = res._partial_covariance(cov_p)
        if complaint := covariance.complaint(matrix, res._parameters.names):
            if not len(mix := covariance.testable(matrix)):
                raise ValueError(complaint)
            warn(
                f"{complaint} The test covers the {len(mix)} of {len(matrix)} degrees of freedom "
                "that can be estimated, and says nothing of the rest.",
                ValueWarning,
            )
            matrix, values = mix @ matrix, mix @ values
        # Unequal scales would look like a loss of rank.
        errors = np.sqrt(np.diag(res.cov_params(matrix, cov_p=cov_p)))[:, None]
        matrix, values = (part / np.where(errors > 0, errors, 1) for part in (matrix, values))
    if cov_p is None and invcov is None:
        _check_enough_clusters(res, int(np.linalg.matrix_rank(matrix)))
    tested = _tested(res, matrix, use_f, True)
    result = LikelihoodModelResults.wald_test(
        tested, (matrix, values), cov_p, invcov, tested.use_t, *options
    )
    result.df = int(getattr(result, "df_num", result.df_denom))
    return result


def term_rows(res: CovarianceMembers) -> dict[str, Array]:
    """The rows of the identity that pick out each term's coefficients, in every part."""
    own, formula, sides = res._parameters, res._sample.formula, res._sample.sides
    names, identity = own.coef_names, np.eye(len(res.params))
    terms = {name: [name] for name in names} if formula is None else formula.term_columns()
    if formula is not None and own.basis.n_hurdle:
        for term, columns in sides.get("hurdle", formula).term_columns().items():
            terms[f"hurdle:{term}"] = [f"hurdle:{name}" for name in columns]
    terms.pop("hurdle:Intercept", None)
    rows = {
        term: identity[[names.index(name) for name in columns]]
        for term, columns in terms.items()
        if columns and set(columns) <= set(names)
    }
    if own.mass_names and own.k > 1:
        places = own.where("mass_coef").reshape(-1, own.k - 1)[1:]
        for term, columns in sides["mass_formula"].term_columns().items():
            if (chosen := np.isin(own.mass_names, columns)).any():
                rows[f"mass:{term}"] = identity[places[chosen].ravel()]
    return rows


def _further_terms(res: CovarianceMembers) -> dict[str, Array]:
    """The same for Mundlak's group means, all together, and for the terms of a σ formula."""
    names, sample, terms = res._parameters.names, res._sample, {}
    if sample.mundlak is not None:
        terms["group means"] = sample.mundlak.names
    if "sigma_formula" in sample.sides:
        for term, columns in sample.sides["sigma_formula"].term_columns().items():
            terms[f"log_sigma:{term}"] = [f"log_sigma:{name}" for name in columns]
    rows = {term: np.eye(len(names))[np.isin(names, own)] for term, own in terms.items()}
    return {term: own for term, own in rows.items() if len(own)}


def _term_test(
    res: CovarianceMembers, rows: Any, covariance: PartialCovariance, scalar: bool
) -> Any:
    """One term that cannot be tested must not stop the others' tests."""
    matrix = _constraints(res, rows)[0]
    if (complaint := covariance.complaint(matrix, res._parameters.names)) and not len(
        covariance.testable(matrix)
    ):
        warn(complaint, ValueWarning)
        none = np.nan if scalar else np.full((1, 1), np.nan)
        return SimpleNamespace(statistic=none, pvalue=np.nan, df=0, df_denom=0, distribution="")
    return joint_test(res, rows, None, None, None, None, scalar)


def term_tests(
    res: CovarianceMembers,
    skip_single: bool,
    extra_constraints: Any,
    combine_terms: Any,
    scalar: bool,
) -> Any:
    terms = term_rows(res) | _further_terms(res)
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    for part in combine_terms or []:
        if not any(part in name for name in terms):
            raise ValueError(f"No term contains {part!r}; the terms are {list(terms)!r}.")
        tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
    tests += list(extra_constraints or [])
    covariance, matrices = res._partial_covariance(), [_constraints(res, r)[0] for _, r in tests]
    done = [_term_test(res, rows, covariance, scalar) for _, rows in tests]
    table = pd.DataFrame(
        [(test.statistic, np.asarray(test.pvalue).item(), test.df) for test in done],
        [name for name, _ in tests],
        ["statistic", "pvalue", "df_constraint"],
    )
    by_f = np.array([test.distribution == "F" for test in done], dtype=bool)
    if by_f.any():  # χ² over its degrees of freedom is F with an infinite denominator
        table["statistic"] /= np.where(by_f, 1, table["df_constraint"].clip(lower=1))
        table["df_denom"] = np.where(by_f, [test.df_denom for test in done], np.inf)
    if any(covariance.lacks(matrix).any() for matrix in matrices):
        table["df_not_estimable"] = [np.linalg.matrix_rank(m) for m in matrices] - table[
            "df_constraint"
        ]
    result = contrast.WaldTestResults(None, "F" if by_f.any() else "chi2", None, table=table)
    result.pvalue, result.df = result.pvalues, result.df_constraints
    return result
