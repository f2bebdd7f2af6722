"""Wald tests and intervals.

statsmodels' own versions index ``params`` by design column, and let one
parameter without an error spoil the tests of all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast, multitest
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inference import information, intervals
from ..._inputs import arguments
from ..._runtime import warn
from ..._types import Array
from .. import companions

_CANCELLED = 1e-4


def tvalues(res: Any) -> Array:
    with np.errstate(all="ignore"):
        values = res.params / res.bse
    values[~res._parameters.tested] = np.nan
    return values


def conf_int(res: Any, alpha: float, method: str) -> Array:
    critical = intervals.critical(arguments.probability("alpha", alpha), res._parameter_df)
    limits = intervals.wald_limits(res._parameters, res.params, critical * res.bse)
    if arguments.choice("method", method, ["wald", "ridge"]) == "ridge":
        joint = companions.widened_joint(res)
        known = np.flatnonzero(np.isfinite(res.bse_fe))
        for radius in np.unique(critical[known]):
            rows = known[critical[known] == radius]
            limits[rows] = intervals.ridge_limits(res._parameters, res._estimate.x, joint, radius)[
                rows
            ]
    if res._has_profile and "collapsed" not in res._estimate.flags:
        limits[res._parameters.where("lmbda")] = res.profile.conf_int(alpha)
    return limits


def power_conf_int(res: Any, alpha: float, method: str) -> pd.DataFrame:
    half = intervals.critical(arguments.probability("alpha", alpha), None) * res.bse
    limits = pd.DataFrame({0: res.params - half, 1: res.params + half})
    limits.iloc[res._m :] = limits.iloc[res._m :].clip(lower=0)
    if arguments.choice("method", method, ["wald", "profile"]) == "profile":
        limits.iloc[: res._m] = [profile.conf_int(alpha) for profile in res._profiles]
    elif "lmbda_on_bound" in res.flags:  # such a λ has no Wald error
        for i in np.flatnonzero(half.iloc[: res._m].isna()):
            limits.iloc[i] = res._profiles[i].conf_int(alpha)
    return limits


class _Covariance(NamedTuple):
    """A covariance, and what it cannot describe."""

    matrix: Array  # with 0 where there is none
    missing: Array  # whether each parameter has no error even in a combination
    moves: Array  # of the parameters, along each direction with no information

    @classmethod
    def of(cls, res: Any, cov_p: Any) -> Self:
        fit = res._estimate
        matrix = np.array(res.cov_params_default if cov_p is None else cov_p, dtype=float)
        moves = np.zeros((len(matrix), 0))
        if cov_p is None and fit.flat is not None:
            with np.errstate(all="ignore"):
                moves = res._parameters.outward_jacobian(fit.x) @ fit.flat
            moves = np.where(np.isnan(np.diag(matrix))[:, None], np.nan_to_num(moves), 0)
            matrix = companions.covariance(res, fit.estimable)
        return cls(np.nan_to_num(matrix), np.isnan(np.diag(matrix)), moves)

    def _drift(self, combinations: Array) -> Array:
        """Their moves, relative to what these would be if nothing cancelled."""
        size = np.linalg.norm(np.abs(combinations) @ np.abs(self.moves), axis=-1, keepdims=True)
        return combinations @ self.moves / np.where(size > 0, size, 1)

    def lacks(self, combinations: Any) -> Array:
        """Whether each combination has no error."""
        combinations = np.asarray(combinations, dtype=float)
        drifts = np.linalg.norm(self._drift(combinations), axis=-1) > _CANCELLED
        return drifts | combinations[..., self.missing].any(-1)

    def testable(self, matrix: Array) -> Array:
        """Rows that combine the constraints into all those that have an error."""
        moves = np.hstack([self.moves, np.eye(len(self.moves))[:, self.missing]])
        size = np.linalg.norm(np.abs(matrix) @ np.abs(moves), axis=1)
        size = np.where(size > 0, size, 1)
        axes, values, _ = np.linalg.svd(matrix @ moves / size[:, None])
        axes = axes.T[np.sum(values > _CANCELLED) :]
        mix = np.where(np.abs(axes) > 1e-12, axes, 0) / size
        return mix[~self.lacks(mix @ matrix) & (mix @ matrix).any(1)]


@np.errstate(all="ignore")
def joint_cov_params(res: Any) -> Array:
    jacobian = res._parameters.outward_jacobian(res._estimate.x)
    joint = jacobian @ companions.joint_covariance(res, widened=True) @ jacobian.T
    return information.blanked((joint + joint.T) / 2, np.isnan(res.bse) & (res.cov_type != "em"))


def cov_params(res: Any, r_matrix: Any, column: Any, scale: Any, cov_p: Any, other: Any) -> Array:
    plain = LikelihoodModelResults.cov_params
    if r_matrix is None:
        cov_p = np.array(res.cov_params_default if cov_p is None else cov_p)
        return plain(res, None, column, scale, cov_p, other)
    covariance = _Covariance.of(res, cov_p)
    product = plain(res, r_matrix, column, scale, covariance.matrix, other)
    left, right = covariance.lacks(r_matrix), covariance.lacks(r_matrix if other is None else other)
    return np.where(np.logical_or.outer(left, right), np.nan, product)


def _constraints(res: Any, given: Any) -> tuple[Array, Array]:
    """R and q."""
    names = res._parameters.names
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except patsy.PatsyError as error:
        raise ValueError(
            f"Cannot read the constraint: {error}\nThe parameters are {names!r}."
        ) from None
    return parsed.coefs, parsed.constants


def _complaint(res: Any, matrix: Array, covariance: _Covariance) -> str:
    """Names the parameters that leave some constraints without an error; empty if none do."""
    involved = matrix[covariance.lacks(matrix)].any(0) & covariance.lacks(np.eye(len(res.params)))
    lacking = [res._parameters.names[j] for j in np.flatnonzero(involved)]
    complaint = f"{lacking!r} cannot be tested, having no standard error; see the summary's notes."
    return complaint if lacking else ""


@dataclass
class _Tested:
    """All that statsmodels' Wald tests read from a fit, with one test's degrees of freedom."""

    params: Array
    model: Any
    normalized_cov_params: Array
    cov_params: Callable[..., Array]
    df_resid: Any
    use_t: bool


def _tested(res: Any, matrix: Array, use_t: bool | None, joint: bool) -> _Tested:
    """A constraint has the fewest degrees of freedom of any parameter that it involves."""
    df = np.where(matrix != 0, res._parameter_df, np.inf).min(None if joint else 1)
    if joint and np.isfinite(noisy := _jackknife_df(res, matrix)):
        # As in Hotelling's test, each further constraint costs an estimated covariance one.
        df = np.minimum(df, max(noisy - np.linalg.matrix_rank(matrix) + 1, min(noisy, 3)))
    use_t = bool(np.isfinite(df).any()) if use_t is None else use_t
    if np.isinf(df).all():
        df = res.df_resid_inference
    else:
        df = df.flat[0] if np.all(df == df.flat[0]) else np.minimum(df, 1e15)
    return _Tested(res.params, res.model, res.cov_params_default, res.cov_params, df, use_t)


def _jackknife_df(res: Any, matrix: Array) -> float:
    """The fewest degrees of freedom of any jackknife variance among the tested coefficients."""
    involved = matrix[:, res._parameters.where("coef")].any(0)
    return float(companions.jackknife_df(res)[:-1][involved].min(initial=np.inf))


def t_test(res: Any, r_matrix: Any, cov_p: Any, use_t: bool | None) -> Any:
    matrix, values = _constraints(res, r_matrix)
    if complaint := _complaint(res, matrix, _Covariance.of(res, cov_p)):
        warn(complaint, ValueWarning)
    tested = _tested(res, matrix, use_t, False)
    result = LikelihoodModelResults.t_test(tested, (matrix, values), cov_p, tested.use_t)
    result.df = 1
    return result


def joint_test(res: Any, r_matrix: Any, cov_p: Any, invcov: Any, use_f: Any, *options: Any) -> Any:
    matrix, values = _constraints(res, r_matrix)
    if invcov is None:
        covariance = _Covariance.of(res, cov_p)
        if complaint := _complaint(res, matrix, covariance):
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
    tested = _tested(res, matrix, use_f, True)
    result = LikelihoodModelResults.wald_test(
        tested, (matrix, values), cov_p, invcov, tested.use_t, *options
    )
    result.df = int(getattr(result, "df_num", result.df_denom))
    return result


def term_rows(res: Any) -> dict[str, Array]:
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


def _term_test(res: Any, rows: Any, covariance: _Covariance, scalar: bool) -> Any:
    """One term that cannot be tested must not stop the others' tests."""
    matrix = _constraints(res, rows)[0]
    if (complaint := _complaint(res, matrix, covariance)) and not len(covariance.testable(matrix)):
        warn(complaint, ValueWarning)
        none = np.nan if scalar else np.full((1, 1), np.nan)
        return SimpleNamespace(statistic=none, pvalue=np.nan, df=0, df_denom=0, distribution="")
    return res.wald_test(rows, scalar=scalar)


def term_tests(
    res: Any, skip_single: bool, extra_constraints: Any, combine_terms: Any, scalar: bool
) -> Any:
    terms = term_rows(res)
    tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    for part in combine_terms or []:
        if not any(part in name for name in terms):
            raise ValueError(f"No term contains {part!r}; the terms are {list(terms)!r}.")
        tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
    tests += list(extra_constraints or [])
    covariance, matrices = _Covariance.of(res, None), [_constraints(res, r)[0] for _, r in tests]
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


def pairwise(res: Any, term_name: str, method: Any, alpha: float, factor_labels: Any) -> Any:
    formula = res._sample.formula
    factors = {
        term.name: (formula.factors[term.name].categories, term.blocks[0].contrasts[term.name])
        for term in (formula.terms if formula else [])
        if formula and term.blocks and term.name in term.blocks[0].contrasts
    }
    if term_name not in factors:
        raise ValueError(
            f"{term_name!r} is not a factor's main effect; those are {list(factors)!r}."
        )
    levels, coding = factors[term_name]
    labels: Any = levels if factor_labels is None else factor_labels
    if len(labels) != len(coding):
        raise ValueError(f"factor_labels must name {len(coding)} levels, not {len(labels)}.")
    first, second = np.triu_indices(len(coding), 1)
    contrasts = (coding[second] - coding[first]) @ term_rows(res)[term_name]
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    frame = contrast.t_test_multi(res, contrasts, method, alpha, contrast_names=names)
    pvalues = frame.iloc[:, 3].to_numpy()
    if not (known := np.isfinite(pvalues)).all():  # the family is the pairs that can be tested
        for name in [method] if isinstance(method, str) else method:
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = np.nan, False
            if known.any():
                reject, corrected = multitest.multipletests(pvalues[known], alpha, name)[:2]
                frame.loc[known, f"pvalue-{name}"] = corrected
                frame.loc[known, f"reject-{name}"] = reject
    return contrast.MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
