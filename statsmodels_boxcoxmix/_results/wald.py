"""Wald tests and intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special, stats
from statsmodels.stats import contrast
from statsmodels.tools.sm_exceptions import ValueWarning

from .._inputs import arguments
from .._runtime import warn
from .._types import Array
from .likelihood import LikelihoodResults

_POSITIVE = ("sigma", "gamma")


class WaldResults(LikelihoodResults):
    """The members of `MixResults` that use the covariance.

    statsmodels' own versions index ``params`` by design column, and let one
    parameter without an error spoil the tests of all.
    """

    def _critical(self, alpha: float) -> float:
        level = 1 - arguments.probability("alpha", alpha) / 2
        return float(
            special.stdtrit(self.df_resid_inference, level) if self.use_t else special.ndtri(level)
        )

    def _two_sided(self, z: Array) -> Array:
        law = stats.t(self.df_resid_inference) if self.use_t else stats.norm
        return 2 * law.sf(np.abs(z))

    @property
    def bse(self) -> Array:
        """Standard errors; NaN, with a note in the summary, where there is none."""
        return np.sqrt(np.maximum(np.diag(self.cov_params_default), 0))

    @property
    def tvalues(self) -> Array:
        """Estimates over errors; NaN for σ, γ and the masses, which cannot be 0."""
        with np.errstate(all="ignore"):
            values = self.params / self.bse
        values[self._parameters.where("mass_prob", "re_sd", *_POSITIVE)] = np.nan
        return values

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of `tvalues`."""
        return self._two_sided(self.tvalues)

    def _wald_int(self, alpha: float) -> Array:
        params, half = self.params, np.outer(self._critical(alpha) * self.bse, [-1, 1])
        positive, masses = self._parameters.where(*_POSITIVE), self._parameters.where("mass_prob")
        with np.errstate(all="ignore"):
            limits = params[:, None] + half
            limits[positive] = params[positive, None] * np.exp(
                half[positive] / params[positive, None]
            )
            spread = self._parameters.where("re_sd")  # may be 0, so it has no log scale
            limits[spread] = np.maximum(limits[spread], 0)
            p = params[masses, None]
            limits[masses] = special.expit(special.logit(p) + half[masses] / (p * (1 - p)))
        return limits

    def _ridge_int(self, alpha: float) -> Array:
        """The range of each parameter over the Wald region of the internal vector.

        The likelihood is close to quadratic in that vector, whereas the
        textbook coefficients grow exponentially along the ridge in λ.
        """
        x, joint, i = self._estimate.x, self._estimate.joint, self._parameters.layout.i_lmbda
        ridge = joint[i] / np.sqrt(joint[i, i]) if self._has_profile and joint[i, i] > 0 else 0 * x
        across, radius, ends = joint - np.outer(ridge, ridge), self._critical(alpha), []
        for angle in np.linspace(0, np.pi, 121):
            moved = x + radius * np.cos(angle) * ridge
            jacobian = self._parameters.outward_jacobian(moved)
            half = radius * np.sin(angle) * np.sqrt(np.abs((jacobian @ across * jacobian).sum(1)))
            ends.append(self._parameters.outward(moved) + np.outer([-1, 1], half))
        return np.column_stack([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))])

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """
        Confidence intervals for the parameters.

        λ has its profile-likelihood interval. The others have Wald intervals,
        on the log scale for σ and γ and on the logit scale for the masses.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "ridge"}
            With ``"ridge"``, the coefficients' intervals follow the
            likelihood's ridge in λ. They are asymmetric, and cover the
            coefficients on the scale of the true λ, whatever ``cov_type`` is.

        Returns
        -------
        DataFrame or ndarray
            Lower and upper limits, one row a parameter.
        """
        limits = self._wald_int(alpha)
        if arguments.choice("method", method, ["wald", "ridge"]) == "ridge":
            rows = np.flatnonzero(np.isfinite(self.bse_fe))
            with np.errstate(all="ignore"):
                limits[rows] = self._ridge_int(alpha)[rows]
        if self._has_profile and "collapsed" not in self.flags:
            limits[self._parameters.where("lmbda")] = self.profile.conf_int(alpha)
        return limits

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """
        The covariance of the parameters, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            Combinations, one a row. Only one that involves a parameter without
            an error gives NaN.
        column : int or array_like, optional
            Positions of the parameters wanted.
        scale : None
            Unused; present as in statsmodels.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            Combinations to pair with ``r_matrix``.

        Returns
        -------
        DataFrame or ndarray
            The covariance of the kind that ``cov_type`` names.
        """
        cov_p = np.array(self.cov_params_default if cov_p is None else cov_p)
        if r_matrix is None:
            return super().cov_params(None, column, scale, cov_p, other)
        missing = np.isnan(np.diag(cov_p))
        left, right = (
            np.asarray(m)[..., missing].any(-1)
            for m in (r_matrix, r_matrix if other is None else other)
        )
        product = super().cov_params(r_matrix, column, scale, np.nan_to_num(cov_p), other)
        return np.where(np.logical_or.outer(left, right), np.nan, product)

    def _constraints(self, given: Any, cov_p: Any) -> tuple[Array, Array, str]:
        """R and q, and a complaint if they involve a parameter without an error."""
        names = self._parameters.names
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(given)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the constraint: {error}\nThe parameters are {names!r}."
            ) from None
        covariance = self.cov_params_default if cov_p is None else cov_p
        lacking = [
            names[j] for j in np.flatnonzero(np.isnan(np.diag(covariance)) & parsed.coefs.any(0))
        ]
        complaint = (
            f"{lacking!r} cannot be tested, having no standard error; see the summary's notes."
        )
        return parsed.coefs, parsed.constants, complaint if lacking else ""

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """
        Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints such as ``"x1 = x2, x3 = 1"``, a matrix R with a column
            for each parameter, or ``(R, q)``.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use Student's t; by default as in the fit.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic``, ``pvalue`` and ``df``, which is 1.
        """
        matrix, values, complaint = self._constraints(r_matrix, cov_p)
        if complaint:
            warn(complaint, ValueWarning)
        result = super().t_test((matrix, values), cov_p, use_t)
        result.df = 1
        return result

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """
        Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints, as for `t_test`.
        cov_p : ndarray, optional
            A covariance to use in place of the fit's.
        invcov : ndarray, optional
            The inverse covariance of the constraints.
        use_f : bool, optional
            Use F in place of χ²; by default as ``use_t`` in the fit.
        df_constraints : int, optional
            The number of constraints; by default their rank.
        scalar : bool
            Return the statistic as a float.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic``, ``pvalue`` and ``df``.
        """
        matrix, values, complaint = self._constraints(r_matrix, cov_p)
        if invcov is None:
            if complaint:
                raise ValueError(complaint)
            # Unequal scales would look like a loss of rank.
            errors = np.sqrt(np.diag(self.cov_params(matrix, cov_p=cov_p)))[:, None]
            matrix, values = (part / np.where(errors > 0, errors, 1) for part in (matrix, values))
        result = super().wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)
        result.df = int(getattr(result, "df_num", result.df_denom))
        return result

    def _terms(self) -> dict[str, Array]:
        """The rows of the identity that pick out each term's coefficients."""
        names, formula = self._parameters.coef_names, self._sample.formula
        terms = {name: [name] for name in names} if formula is None else formula.term_columns()
        identity = np.eye(len(self.params))
        return {
            term: identity[[names.index(name) for name in columns]]
            for term, columns in terms.items()
            if columns and set(columns) <= set(names)
        }

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """
        Test each term of the formula, all of its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one column.
        extra_constraints : list of (name, constraints), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each string, also test all terms whose names contain it.
        scalar : bool
            Return the statistics as floats.

        Returns
        -------
        statsmodels WaldTestResults
            With a ``table``, and arrays ``statistic``, ``pvalue`` and ``df``.
        """
        terms = self._terms()
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
        for part in combine_terms or []:
            if not any(part in name for name in terms):
                raise ValueError(f"No term contains {part!r}; the terms are {list(terms)!r}.")
            tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
        tests += list(extra_constraints or [])
        done = [self.wald_test(rows, scalar=scalar) for _, rows in tests]
        table = pd.DataFrame(
            [(test.statistic, np.asarray(test.pvalue).item(), test.df) for test in done],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        result = contrast.WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
        result.pvalue, result.df = result.pvalues, result.df_constraints
        return result

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """
        Compare every pair of a factor's levels.

        Parameters
        ----------
        term_name : str
            A factor's term, as the formula writes it.
        method : str or list of str
            The correction for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The family-wise level.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
            Its ``result_frame`` has one row a pair.
        """
        formula = self._sample.formula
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
        contrasts = (coding[second] - coding[first]) @ self._terms()[term_name]
        names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
        frame = contrast.t_test_multi(self, contrasts, method, alpha, contrast_names=names)
        return contrast.MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )
