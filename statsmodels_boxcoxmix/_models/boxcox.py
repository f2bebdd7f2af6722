"""Regression on a transformed response, with a discrete random intercept."""

from typing import Any, cast

import numpy as np

from .._families.transformations import FAMILIES, BoxCoxNegative
from .._families.transformed import TransformedNormal
from .._fitting.published import START_TOLS
from .._inputs import arguments, responses
from .._inputs.sample import Rows
from .._results.selection import StartTolSelection
from .._types import Array
from .base import MixModel, ProfilesLambda
from .recording import kernel_rows, lmbda_range, recording, transformed_response


def _small_dummy_groups(rows: Rows, many: int = 20, small: int = 15) -> Array:
    """The sizes of the small groups that have dummies, if they are many and clearly unequal."""
    counts = rows.extras.get("freq_weights", np.ones(len(rows.exog)))
    sizes = counts @ rows.exog
    dummies = [j for j in np.flatnonzero(sizes <= small) if np.isin(rows.exog[:, j], (0, 1)).all()]
    sizes = sizes[dummies]
    # The bias grows with the spread of the rows' leverages, which are 1 / size.
    return sizes if len(sizes) >= many and sizes.mean() * np.mean(1 / sizes) > 1.02 else sizes[:0]


class BoxCoxMix(MixModel, ProfilesLambda):
    """
    Box-Cox regression with a random intercept of unspecified distribution.

    For row j of group i, ``T(y_ij; λ) = x_ij'β + z_i + ε_ij``. The error is
    normal, and ``z_i`` takes one of K values with probabilities to be
    estimated. These mass points are the model's intercepts.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        The covariates. A constant column may be present, and is ignored.
    groups : array_like, optional
        A label for each row. Without it, each row is its own group. A formula
        may nest a second level in the groups, as ``(1 | a/b)``.
    k_mass : int or "auto", optional
        The number of mass points or components, K; ``"auto"`` chooses it by BIC.
        The default is 3, but ``"auto"`` for ``mixing="smooth"``, and 1 for
        ``correlation="unstructured"``. One mass point is ordinary Box-Cox regression.
    mixing : {"np", "smooth", "normal", "gq", "fixed"}
        The random effects' distribution: K mass points; a mixture of K normals
        with a common standard deviation, ``re_sd``; a normal; or a normal on K
        fixed quadrature nodes. ``"fixed"`` gives each group a free intercept
        instead. ``"smooth"``, ``"normal"`` and ``"fixed"`` need groups.
    lmbda : float, optional
        A number fixes λ; None estimates it.
    lmbda_bounds : pair of float
        The range in which λ is sought.
    transformation : {"box-cox", "yeo-johnson", "bcn"}
        Box-Cox needs a positive response; Yeo-Johnson and Box-Cox with
        negatives do not.
    normalize : bool
        If False, report on the textbook scale, ``(y**λ - 1) / λ`` for Box-Cox.
        If True, report on ``a + (T(y) - T(a)) / T'(a)``, which reads in y's
        units; ``a`` is the geometric mean for Box-Cox, and otherwise the
        median. The fit is the same.
    gamma : float, optional
        For ``"bcn"``: a number fixes γ; None estimates it.
    gamma_min : float
        For ``"bcn"``: the least γ. The greatest is the largest response.
    hurdle : bool or str
        Model zeros by a logit for y > 0, and the positive values as above. Each
        group has an intercept in both parts. The logit has the same covariates,
        or those of a formula such as ``"~ x"``.
    censored : pair, optional
        ``(low, high)``: a value at or past a limit is known only to lie there.
        Each is a number, a column or None, and NaN in a column means that the
        row has no such limit. Box-Cox may be censored at 0.
    resolution : float, optional
        The values are rounded to steps of this size, so each stands for an
        interval, and ``llf`` is a log probability.
    mundlak : bool
        Add the group mean of each covariate that varies both within and between
        groups, named ``mean:x``. The random effects may then depend on the
        covariates, whose own coefficients measure changes within a group.
        Like fixed effects, it is biased if groups drop out because of their
        earlier responses, as patients may in a trial.
    exog_re : array_like, optional
        Columns of ``exog`` whose coefficients vary by group, as the intercept
        always does. See also ``re_formula`` in `from_formula`.
    variance : {"common", "separate"}
        With ``"separate"``, each mass point has its own σ. The largest is at
        most 20 times the smallest.
    sigma_formula : str, optional
        A formula such as ``"~ x"``, in whose covariates log σ is linear. It
        needs `from_formula`.
    correlation : {None, "ar1", "unstructured"}
        How the errors of a group correlate: as ρ to the power of their
        distance in ``time``, or with a free covariance over the visits.
    time : str or array_like, optional
        Each row's time: numbers, dates, timedeltas, periods or an ordered
        categorical, or for ``"unstructured"`` any labels. Dates count in days,
        or in months if they all fall on one day of the month. Without it,
        ``"ar1"`` takes a group's rows in order, one step apart.
    var_weights : array_like, optional
        A row's error has variance σ² over its weight, as in WLS. A row of
        weight 0 is left out.
    freq_weights : array_like, optional
        How often each row occurs: within its group, or else as groups of its own.
    missing : {"none", "drop", "raise"}
        ``"drop"`` leaves out rows with missing values; the others refuse them.
    **kwargs
        Refused, with an error that names the keyword.

    See Also
    --------
    boxcoxmix : The same from a formula.

    References
    ----------
    Almohaimeed, A. and Einbeck, J. Response transformations for random effect
    and variance component models. *Statistical Modelling*.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> data = bcm.datasets.load("oxboys")
    >>> res = bcm.BoxCoxMix(data.height, data[["age"]], data.boy, k_mass=8).fit()
    >>> round(res.lmbda, 2), round(res.disparity, 2)
    (-1.9, 861.1)
    """

    _extras = ("var_weights",)
    _models_errors = True
    _starts = ("auto", "gq", "quantile")
    _cov_types = (*MixModel._cov_types, "em")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        *,
        k_mass: int | str | None = None,
        mixing: str = "np",
        lmbda: float | None = None,
        lmbda_bounds: tuple[float, float] = (-3, 3),
        transformation: str = "box-cox",
        normalize: bool = False,
        gamma: float | None = None,
        gamma_min: float = 0.1,
        hurdle: bool | str = False,
        censored: tuple[Any, Any] | None = None,
        resolution: float | None = None,
        mundlak: bool = False,
        exog_re: Any = None,
        variance: str = "common",
        sigma_formula: str | None = None,
        correlation: str | None = None,
        time: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        family = FAMILIES[arguments.choice("transformation", transformation, FAMILIES)]
        vectors = {"var_weights": var_weights, "freq_weights": freq_weights, "exog_re": exog_re}
        kwargs |= {"sigma_formula": sigma_formula, "correlation": correlation, "time": time}
        sample = self._read(
            endog, exog, missing, mundlak, kwargs, groups=groups, censored=censored, **vectors
        )
        rows, name = sample.data, sample.endog_names[0]
        if len(sample.endog_names) > 1:
            raise ValueError(f"BoxCoxMix takes one response, not {sample.endog_names!r}.")
        normalize = arguments.flag("normalize", normalize)
        response = transformed_response(sample, family, normalize, hurdle, censored, resolution)
        y = kernel_rows(response, rows, name)["y"]
        ranges: list[Any] = [lmbda_range(response, y, arguments.bounds(lmbda_bounds), lmbda)]
        fixed = [np.nan if lmbda is None else arguments.number("lmbda", lmbda)]
        if family is BoxCoxNegative:
            least = arguments.number("gamma_min", gamma_min, above=0)
            ranges.append(responses.gamma_range(y, least))
            gamma = np.nan if gamma is None else arguments.number("gamma", gamma, above=0)
            fixed.append(np.log(gamma))
        elif gamma is not None:
            raise ValueError(f"gamma belongs to transformation='bcn', not {transformation!r}.")
        self._specify(sample, response, k_mass, ranges, fixed, mixing, variance)

    @property
    def _response(self) -> TransformedNormal:
        return cast(TransformedNormal, self._parameters.response)

    def _row_values(self, rows: Rows) -> dict[str, Array]:
        return kernel_rows(self._response, rows, self._sample.endog_names[0])

    def _cautions(self) -> list[str]:
        if self.lmbda is not None or self._sample.rows is None or not self._response.plain:
            return []
        if (
            self._parameters.mixing.conditional
            or not (sizes := _small_dummy_groups(self._rows)).size
        ):
            return []
        return [
            f"The covariates hold dummies for {len(sizes)} small groups of unequal size "
            f"({sizes.min():g} to {sizes.max():g} rows). These bias lmbda if a group's size is "
            "related to its level. Leave the dummies out, and pass their factor as groups with "
            "mixing='fixed'."
        ]

    def _description(self) -> list[tuple[str, str]]:
        scale = "normalized" if self.normalize else "textbook"
        return [
            ("Transformation", self.transformation),
            ("Scale", scale),
            *recording(self._response),
        ]

    @property
    def transformation(self) -> str:
        """The name of the power family."""
        return self._response.power.name

    @property
    def normalize(self) -> bool:
        """Whether results are reported in the response's units."""
        return self._response.normalize

    @property
    def gamma(self) -> float | None:
        """The fixed γ, or None if it is estimated or the family has none."""
        fixed = self._parameters.fixed[1:]
        return float(np.exp(fixed[0])) if np.isfinite(fixed).any() else None

    def select_start_tol(
        self, grid: Any = None, start: str = "gq", **fit_kwargs: Any
    ) -> StartTolSelection:
        """
        Choose the published procedure's *tol* by the lowest disparity.

        As in the papers, the choice is made at λ = 1 unless the model fixes λ.

        Parameters
        ----------
        grid : array_like, optional
            Values of *tol*; by default 0.1, 0.2, ..., 2.
        start : {"gq", "quantile"}
            The rule for starting points.
        **fit_kwargs
            Keywords of `fit`.

        Returns
        -------
        StartTolSelection
            The table of disparities, and this model fitted with the best value.
        """
        grid = START_TOLS if grid is None else arguments.grid(grid, 1)
        arguments.choice("start", start, self._starts[1:])
        if "start_tol" in fit_kwargs:
            raise ValueError("start_tol is what this chooses; pass its candidates as grid.")
        request = self._request(start=start, start_tol=grid[0], **fit_kwargs)
        if self._parameters.chooses_k:
            raise ValueError("select_start_tol needs a number as k_mass.")
        lmbda = 1.0 if self.lmbda is None else self.lmbda
        with np.errstate(all="ignore"):
            runs = request.settings.recipe(self._parameters, self._kernel).run(lmbda, grid)
        best = self.fit(start=start, start_tol=grid[np.argmax(runs.llf)], **fit_kwargs)
        return StartTolSelection._of(grid, runs, lmbda, best)


boxcoxmix = BoxCoxMix.from_formula
