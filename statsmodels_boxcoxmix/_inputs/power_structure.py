"""The Gaussian model whose response is to be transformed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._families.transformations import Power
from .._fitting.power_problem import PowerLikelihood
from .._likelihood.design import Design
from .._likelihood.gaussian_errors import Errors, Linear, Mixed
from .._types import Array
from .sample import Rows, Sample


@dataclass
class RandomPart:
    """Gaussian random effects, as statsmodels' MixedLM describes them."""

    exog: Array  # n × q, with correlated effects
    names: list[str]
    free: Array  # q × q, the entries of their covariance that are estimated
    components: list[tuple[str, list[list[str]], list[Array]]]  # each with a block a group

    def columns(self, codes: Array) -> tuple[Array, Array]:
        """All random covariates (one a row, rows in group order), and `Mixed`'s pattern."""
        order, q = np.argsort(codes, kind="stable"), len(self.names)
        blocks = [self.exog[order] / np.sqrt(np.mean(self.exog**2, axis=0))]
        for _, _, parts in self.components:
            width = max(part.shape[1] for part in parts)
            block = np.vstack(
                [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
            )
            blocks.append(block / np.sqrt(np.mean(np.sum(block**2, axis=1))))
        columns, free = np.hstack(blocks).T, np.tril(self.free)
        pattern = np.full((len(columns), len(columns)), -1)
        pattern[:q, :q][free] = np.arange(free.sum())
        owners = np.repeat(
            np.arange(len(self.components)), [block.shape[1] for block in blocks[1:]]
        )
        pattern[np.arange(q, len(columns)), np.arange(q, len(columns))] = free.sum() + owners
        return np.ascontiguousarray(columns), pattern


@dataclass
class Structure:
    """The data, the errors' structure and the family."""

    sample: Sample
    random: RandomPart | None
    reml: bool
    independent: bool
    powers: list[Power]
    bounds: Array  # of each λ, then of each log γ

    @property
    def rows(self) -> Rows:
        return self.sample.data

    def without_rows(self) -> Structure:
        return replace(self, sample=self.sample.without_rows(), random=None)

    def likelihood(self) -> PowerLikelihood:
        rows = self.rows
        errors: Errors
        if self.random is None or rows.codes is None:
            weights = rows.extras.get("weights", np.ones(len(rows.index)))
            used = np.flatnonzero(weights)
            errors = Linear(rows.exog[used], weights[used], self.independent)
        else:
            used, sizes = np.argsort(rows.codes, kind="stable"), np.bincount(rows.codes)
            columns, pattern = self.random.columns(rows.codes)
            errors = Mixed(
                rows.exog[used], Design(columns, sizes, np.ones(len(sizes))), pattern, self.reml
            )
        return PowerLikelihood(
            np.ascontiguousarray(rows.endog[used].T), self.powers, errors, self.bounds
        )

    def statsmodels_model(self, endog: pd.Series) -> Any:
        """The ordinary model for one transformed response."""
        from statsmodels.regression import linear_model, mixed_linear_model

        rows, labels = self.rows, self.sample.labels
        exog = pd.DataFrame(rows.exog, rows.index, self.sample.exog_names)
        if self.random is None or labels is None:
            weights = rows.extras.get("weights")
            return (
                linear_model.OLS(endog, exog)
                if weights is None
                else linear_model.WLS(endog, exog, weights)
            )
        names, components = self.random.names, self.random.components
        exog_re = pd.DataFrame(self.random.exog, rows.index, names) if names else None
        exog_vc = (
            mixed_linear_model.VCSpec(*map(list, zip(*components, strict=True)))
            if components
            else None
        )
        return mixed_linear_model.MixedLM(
            endog, exog, labels.to_numpy()[rows.codes], exog_re, exog_vc
        )

    def fit_options(self, model: Any) -> dict[str, Any]:
        """The keywords that fit `statsmodels_model` as the original was."""
        if self.random is None:
            return {}
        if self.random.free.all():
            return {"reml": self.reml}
        from statsmodels.regression.mixed_linear_model import MixedLMParams

        free = MixedLMParams.from_components(
            np.ones(model.k_fe), self.random.free * 1.0, vcomp=np.ones(model.k_vc)
        )
        return {"reml": self.reml, "free": free}
