"""What a fit says of each group, and the fit as the code for predictions sees it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._inference import information
from ..._inference.prediction.predictor import Predictor
from ..._inputs import columns, placing
from ..._inputs.covariate_columns import order_within_groups
from ..._inputs.new_data import NewData
from ..._inputs.sample import Rows
from ..._inputs.targets import Reader
from ..._likelihood import marginal
from ..._likelihood.kernel import Kernel
from ..._types import Array
from .. import companions
from ..prediction.fitted_model import Errors, FittedModel, Measure
from .inner_members import InnerMembers


class GroupMembers(InnerMembers):
    """The groups' posteriors and random effects."""

    @property
    def posterior(self) -> pd.DataFrame:
        """The probability of each mass point (columns) for each group (rows, by label)."""
        return _posterior_frame(self._weights, self._group_index)

    @property
    def random_effects(self) -> Any:
        """
        The posterior mean of each group's intercept, on the scale of `mass_points`.

        A Series; with further random coefficients, a DataFrame with a column for each.
        With nested groups it is a dict of these, by the name of each factor, and the
        inner effects are deviations from their group's.
        """
        return self._by_level(self._outer_effects, errors=False)

    @property
    def _outer_effects(self) -> Any:
        values = self._reported_effects(self)
        values[0] += self._parameters.scale(self._estimate.x)[0]
        return self._by_group(values, "random_effect")

    @property
    @np.errstate(all="ignore")
    def random_effects_se(self) -> Any:
        """The errors of `random_effects`, with those of the parameters but λ."""
        by_effects, by_coef = self._parameters.effects_maps(self._estimate.x)

        def measure(fit: GroupMembers) -> tuple[Array, Array]:
            layout, own = fit._parameters.layout, fit._group_effects(drift=True)
            drift = np.tensordot(by_effects, own.derivatives(layout, fit._parameters.size), 1)
            drift[:, : layout.n_coef] += by_coef[..., None]
            covariance = information.conditional(layout, companions.joint_covariance(fit))
            variance = np.einsum("ai,ijg,aj->ag", by_effects, own.variance, by_effects)
            return self._reported_effects(fit), variance + (covariance @ drift * drift).sum(1)

        errors = np.sqrt(companions.with_errors(self, measure)[1])
        return self._by_level(self._by_group(errors, "random_effect_se"), errors=True)

    @property
    def cov_re(self) -> pd.DataFrame:
        """
        The covariance of the random effects: that of the mass points, plus any spread.

        For fixed effects it is the variance of their estimates, less that of their noise.
        """
        new = self._fitted_model.fixed_effects(np.array([-1]), drift=False)
        if new is None or new.unseen is None:
            return super().cov_re
        return super().cov_re + new.unseen.item() * self._parameters.scale(self._estimate.x)[1] ** 2

    def _by_level(self, outer: Any, errors: bool) -> Any:
        if self._sample.inner_labels is None:
            return outer
        name = self._sample.sources.get("groups") or "groups"
        return {name: outer, self._sample.inner_name: self._inner_effects(errors)}

    @np.errstate(all="ignore")
    def predict_posterior(self, data: Any, **kwargs: Any) -> pd.DataFrame:
        """
        Classify new groups from their responses.

        Parameters
        ----------
        data : DataFrame
            Rows with the response, the covariates and the groups column. Rows
            with missing values are left out.
        **kwargs
            As for `predict`.

        Returns
        -------
        DataFrame
            Like ``posterior``, from these rows alone.
        """
        if data is None:
            raise ValueError("predict_posterior needs data; the fit's own rows give `posterior`.")
        target = self._fitted_model.reader.read(data, True, kwargs)
        groups = NewData.read(self._sample, data).vector("groups", kwargs.get("groups"))
        groups = None if groups is None else groups[target.complete]
        if groups is None and self._sample.labels is not None:
            source = self._sample.sources["groups"]
            raise ValueError(
                f"The data have no groups column{f' {source!r}' if source else ''}; "
                "add it, or pass groups=."
            )
        endog = target.data.endog()
        kept = ~np.isnan(endog.sum(1)) & (True if groups is None else groups.notna().to_numpy())
        if not kept.any():
            raise ValueError("No rows are left once those with missing values are dropped.")
        target = target.take(kept)
        codes, labels, extras = None, target.index, dict(target.extras)
        if groups is not None:
            codes, labels = columns.factorize(groups[kept], "groups")
            labels = labels if labels.nlevels > 1 else labels.rename(groups.name)
        if "trials" in extras and endog.shape[1] == 1:
            extras["var_weights"] = extras["trials"]
        rows = Rows(target.index, endog[kept], target.exog, codes, extras)
        kernel = self._kernel_of(placing.within_groups(rows, target.data))
        weights = marginal.posterior(kernel, self._estimate.x[None])[0].T
        if np.isnan(weights).any():
            raise ValueError(
                "The model gives no density to some of these rows: they are infinite, "
                "or outside the link's domain."
            )
        return _posterior_frame(weights, labels)

    def _kernel_of(self, rows: Rows) -> Kernel:
        """The likelihood of other rows, whose ``exog`` is as `Predictor` takes it."""
        within = order_within_groups(self._parameters, rows)
        design = self._parameters.design(rows.exog)
        arranged = design.arranged(rows.codes, rows.extras.get("freq_weights"), *within.values())
        kernel = self.model._kernel_for(arranged, self.model._row_values(rows) | within)
        return kernel.refined(self._estimate.x)

    def _by_group(self, values: Array, name: str) -> Any:
        """One value for each effect and group: a Series for an intercept alone."""
        names = self._parameters.effect_names
        if len(names) == 1:
            return pd.Series(values[0], self._group_index, name=name)
        return pd.DataFrame(values.T, self._group_index, names)

    def _reported_effects(self, fit: GroupMembers) -> Array:
        """The posterior means under ``fit``, on this fit's scale and less its origin."""
        parameters, x = self._parameters, self._estimate.x.copy()
        parameters.layout.coef(x)[:] = fit._parameters.layout.coef(fit._estimate.x)
        return np.array(parameters.random_coefficients(x, list(fit._effects.mean)))

    @property
    def _fitted_model(self) -> FittedModel:
        reader = Reader(
            self._sample, self._parameters, self.model._extras, lambda: self._row_digests
        )
        x, flags = self._estimate.x, tuple(self._estimate.flags)
        return FittedModel(
            reader, x, self._group_effects, self._errors, flags, self._bias_notes, self._row_history
        )

    def _own_rows(self, marginal: bool = False) -> Predictor:
        return self._fitted_model.own_rows(marginal)

    def _bias_notes(self) -> tuple[str, ...]:
        """Reasons why the fit's means and effects may be biased."""
        return ()

    def _errors(self) -> Errors:
        def widened(measure: Measure) -> tuple[Array, Array]:
            return companions.with_errors(
                self, lambda fit: measure(fit._fitted_model, companions.joint_covariance(fit))
            )

        df, flags = self._df, self._estimate.flags
        errors = Errors(
            covariance=companions.joint_covariance(self),
            df=df,
            population_df=companions.raw_scale_df(self),
            flat=self._estimate.flat if "separation" in flags else None,
            notes=self._log_link_notes(),
            widened=widened,
        )
        if df is not None:  # an unbiased σ², plus the average variance of a fitted value
            left = self.df_resid_inference  # not df, which may count clusters
            errors = replace(
                errors, sigma_factor=float(np.sqrt((2 * self._n_free_rows - left) / left))
            )
        if {"separation", "singular"}.intersection(flags):
            errors = replace(errors, unidentified=tuple(np.flatnonzero(np.isnan(self.bse_fe))))
        return errors

    def _log_link_notes(self) -> tuple[str, ...]:
        link = getattr(self._parameters.response, "link", None)
        if getattr(link, "exact", "") != "log" or not self._sample.grouped:
            return ()
        if self.cov_re.iloc[0, 0] < 0.25:
            return ()
        return (
            "Under a log link the mean depends heavily on rare large groups. If the random effect "
            "is skewed or heavy-tailed, intervals in the response's units are too short. Those of "
            "ratios, and of get_margeff(method='eydx'), are not.",
        )


def _posterior_frame(weights: Array, index: pd.Index) -> pd.DataFrame:
    points = pd.RangeIndex(weights.shape[1], name="mass_point")
    return pd.DataFrame(weights, index, points, copy=True)
