"""What a fit's standard errors are made from."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._inference import intervals, widening
from ..._runtime import progress
from .estimate_members import EstimateMembers


class ErrorMembers(EstimateMembers):
    """The companions and the jackknife behind the default errors, found when first needed."""

    @cached_property
    def _widening(self) -> widening.Widening:
        if self._sample.rows is None:  # saved before there were companions
            return widening.Widening(np.zeros(self._estimate.joint.shape))
        kernel, fit = self.model._search_kernel, self._estimate
        rivals = [own._estimate.best for own in self._rivals[1].values()] if self._rivals else []
        with progress("Standard errors", None):
            return widening.widening(self._parameters, kernel, fit, rivals)

    @cached_property
    def _companions(self) -> list[tuple[float, Self | None]]:
        """The companions as results, with their weights; None stands for this fit."""
        if self.cov_type != "auto" or self._has_pole:
            return []
        fits: list[tuple[float, Self | None]] = []
        for companion in self._widening.companions:
            own, fit = companion.parameters, None
            if own is not self._parameters:
                model = self.model._variant(k=own.k, mixing=own.mixing, separate=own.separate)
                with progress("Standard errors", None):
                    freed = widening.freed(companion, self.model._search_kernel, self._estimate)
                fit = type(self)(model, freed)
            if fit is None or "collapsed" not in fit._estimate.flags:
                fits.append((companion.weight, fit))
        total = sum(weight for weight, _ in fits)
        return [(weight / total, fit) for weight, fit in fits]

    @property
    def _has_pole(self) -> bool:
        """Whether the link's mean is infinite somewhere. A companion then has no usable mean."""
        return self._parameters.response.pole is not None

    @property
    def _has_profile(self) -> bool:
        """Whether λ was estimated."""
        return bool(self._parameters.free[:1].any())

    @property
    def _df(self) -> int | None:
        """The degrees of freedom of Student's t within groups; None for the normal."""
        settings = self._estimate.settings
        if self.use_t and settings.n_clusters:
            return settings.n_clusters - 1 if settings.df_correction else self.df_resid_inference
        if self.use_t and settings.sandwich and self._sample.labels is not None:
            return self.n_groups - 1
        return self.df_resid_inference if self.use_t else None

    @property
    def _model_calibration(self) -> intervals.Calibration:
        """The reference distribution of likelihood ratios if the model is true."""
        exact = self.use_t and not self._parameters.response.discrete
        return intervals.Calibration(self._n_free_rows, self.df_resid_inference if exact else None)

    def _forget_clusters(self) -> None:
        """Discard the rows' clusters, when the data are removed."""
        settings = self._estimate.settings
        self._estimate.settings = replace(settings, clusters=None, cluster_labels=None)
