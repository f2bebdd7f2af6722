"""What a fit keeps of the rows within its groups, for forecasts and for inner random effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ..._inference import information
from ..._inference.prediction.forecasts import History
from ..._inference.prediction.posterior import GroupEffects
from ..._inputs import covariate_columns, placing
from ..._likelihood.errors.error_blocks import InnerEffects, Visits
from ..._types import Array
from .. import companions
from .inference_members import InferenceMembers


class InnerMembers(InferenceMembers):
    """The groups' posteriors, and the `History` of their rows or inner units."""

    @cached_property
    @np.errstate(all="ignore")
    def _effects(self) -> GroupEffects:
        if self._parameters.mixing.on_points:
            return GroupEffects.on_points(
                self._parameters.layout, self._estimate.x, self._weights.T
            )
        return GroupEffects.integrated(self._problem.kernel, self._estimate.x)

    @np.errstate(all="ignore")
    def _group_effects(self, drift: bool) -> GroupEffects:
        """`_effects`; with ``drift``, also their derivatives in the parameters, which are kept."""
        if drift and not self._parameters.mixing.on_points and self._effects.drift is None:
            self._effects = self._effects.with_drift(self._problem, self._estimate.x)
        return self._effects

    @cached_property
    def _history(self) -> History | None:
        if not self._parameters.layout.joins_rows:
            return None
        return History.of(self._problem.kernel, self._estimate.x)

    def _row_history(self, drift: bool) -> History | None:
        """`_history`, in the same way."""
        if drift and self._history is not None and self._history.drift is None:
            kernel, x = self._problem.kernel, self._estimate.x
            self._history = self._history.with_drift(kernel, x, self._effects)
        return self._history

    @cached_property
    def _row_digests(self) -> Array | None:
        """By which the fitted rows are known again, where their order stands in for times."""
        sample = self._sample
        if sample.correlation is None or sample.time_scale is not None:
            return None
        rows, exog = (
            sample.data,
            covariate_columns.covariates(self._parameters, sample, sample.data),
        )
        return placing.digests(rows.index, np.asarray(rows.codes), exog)

    def _keep_for_forecasts(self) -> None:
        """Work out what predictions for known groups need, before the data are removed."""
        self._weights, self._row_digests  # noqa: B018
        self._group_effects(drift=True)
        if (history := self._row_history(drift=True)) is not None:
            visits = self._parameters.layout.block(Visits)
            self._history = history.shortened(None if visits is None else len(visits.times))

    def _inner_effects(self, errors: bool) -> pd.Series | pd.DataFrame:
        """The inner units' posterior means on the reported scale, or the errors of those."""
        layout, x, history = self._parameters.layout, self._estimate.x, self._row_history(errors)
        block, effects = layout.block(InnerEffects), self._group_effects(errors)
        assert block is not None and history is not None
        outward = self._parameters.scale(x)[1] * block.basis.uncentring
        values = outward @ history.means(effects)
        if errors:
            joint = information.conditional(layout, companions.joint_covariance(self))
            variances = history.variances(effects, effects.derivatives(layout, len(x)), joint)
            values = np.sqrt(np.einsum("ai,iju,aj->au", outward, variances, outward))
        if len(values) > 1:
            return pd.DataFrame(values.T, self._sample.inner_labels, block.effect_names)
        name = "random_effect_se" if errors else "random_effect"
        return pd.Series(values[0], self._sample.inner_labels, name=name)
