"""The result of `power_transform`, and the transformation that it applies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.smpickle import save_pickle

from .. import _compat
from .._families.transformations import Power, loses_precision
from .._inputs import responses
from .._inputs.sample import as_matrix, as_table
from .._types import Array
from .power_estimates import PowerEstimates
from .profile import LambdaProfile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._reports.tables import Summary


class _Scale(NamedTuple):
    """One response's transformation, on the textbook or the normalized scale."""

    name: str
    power: Power
    shape: list[float]
    spread: float
    normalize: bool

    @property
    def complaint(self) -> str:
        with np.errstate(all="ignore"):
            if self.normalize or not loses_precision(*self.power.textbook(self.shape), self.spread):
                return ""
        return (
            f"At lmbda = {self.shape[0]:.6g} the textbook scale cannot hold {self.name!r}: its "
            "values are all equal to rounding, or overflow. Pass normalize=True for the "
            "normalized scale."
        )

    def _line(self) -> tuple[float, float]:
        """The origin and slope that take the anchored form to this scale."""
        if self.complaint:
            raise ValueError(self.complaint)
        origin, log_slope = (
            (self.power.anchor, 0.0) if self.normalize else self.power.textbook(self.shape)
        )
        return origin, np.exp(log_slope)

    @np.errstate(all="ignore")
    def forward(self, y: Array, index: pd.Index) -> Array:
        origin, slope = self._line()
        responses.check_domain(y, self.name, index, type(self.power))
        t = origin + slope * self.power.forward(y, self.shape)
        return responses.check_converted(y, t, self.name, index, inverse=False)

    @np.errstate(all="ignore")
    def inverse(self, t: Array, index: pd.Index) -> Array:
        (origin, slope), (low, high) = self._line(), self.power.limits(self.shape)
        h = (t - origin) / slope
        y = np.where((low < h) & (h < high), self.power.inverse(h, self.shape), np.nan)
        return responses.check_converted(t, y, self.name, index, inverse=True)


class PowerTransformResults(PowerEstimates):
    """Estimated power transformations. Get one from `power_transform`."""

    _origin: tuple[str, Any, Any] | None = None

    def _scales(self, rounded: bool, normalize: bool | None) -> list[_Scale]:
        shapes = self._shapes.copy()
        shapes[0] = self.rounded if rounded else shapes[0]
        normalize = self._normalize if normalize is None else normalize
        parts = zip(
            self._sample.endog_names,
            self._structure.powers,
            shapes.T.tolist(),
            self._spreads,
            strict=True,
        )
        return [_Scale(*part, normalize) for part in parts]

    def _scale_notes(self) -> list[str]:
        return [scale.complaint for scale in self._scales(False, None) if scale.complaint]

    def _read(self, values: Any, evaluate: bool) -> tuple[Array, pd.Index, bool]:
        """Values as a matrix with a column for each response, their index, and whether labelled."""
        names, formula = self._sample.endog_names, self._sample.formula
        if values is None:
            rows = self._structure.rows
            return rows.endog, rows.index, self._sample.pandas
        labelled = isinstance(values, (pd.Series, pd.DataFrame))
        table, named = as_table(
            np.atleast_1d(values)
            if np.ndim(values) == 0 and not isinstance(values, dict)
            else values,
            "values",
        )
        table = table.rename(columns=str)
        if named and set(names) <= set(table.columns):
            table = table[names]
        elif named and evaluate and formula is not None and not isinstance(values, pd.Series):
            return formula.endog(table), table.index, True
        elif named and self._sample.pandas and table.shape[1] > 1:
            raise ValueError(f"The values need the columns {names!r}.")
        elif table.shape[1] != self._m:
            raise ValueError(f"The values need a column for each of {names!r}.")
        return as_matrix(table, names), table.index, labelled or named

    def _labelled(self, matrix: Array, index: pd.Index, labelled: bool) -> Any:
        names = self._sample.endog_names
        if self._m == 1:
            return pd.Series(matrix[:, 0], index, name=names[0]) if labelled else matrix[:, 0]
        return pd.DataFrame(matrix, index, names) if labelled else matrix

    def transform(
        self, values: Any = None, rounded: bool = False, normalize: bool | None = None
    ) -> Any:
        """
        Apply the transformations.

        Parameters
        ----------
        values : array_like or DataFrame, optional
            Responses, or a frame that holds them. By default the fitted ones.
        rounded : bool
            Use the `rounded` powers.
        normalize : bool, optional
            Give ``a + (T(y) - T(a)) / T'(a)``, which is in y's units and never
            loses precision; ``a`` is the fitted response's geometric mean for
            Box-Cox, and otherwise its median. The default is the fit's.

        Returns
        -------
        Series, DataFrame or ndarray
            The transformed values; missing ones stay missing.
        """
        y, index, labelled = self._read(values, evaluate=True)
        parts = [
            scale.forward(y[:, j], index)
            for j, scale in enumerate(self._scales(rounded, normalize))
        ]
        return self._labelled(np.column_stack(parts), index, labelled)

    def inverse_transform(
        self, values: Any, rounded: bool = False, normalize: bool | None = None
    ) -> Any:
        """
        Undo `transform`.

        Parameters
        ----------
        values : array_like or DataFrame
            Values on the transformed scale, a column for each response.
        rounded : bool
            Use the `rounded` powers.
        normalize : bool, optional
            Whether the values are on the normalized scale; the default is the fit's.

        Returns
        -------
        Series, DataFrame or ndarray
            The raw values. Back-transformed means are medians of the response.
        """
        t, index, labelled = self._read(np.nan if values is None else values, evaluate=False)
        parts = [
            scale.inverse(t[:, j], index)
            for j, scale in enumerate(self._scales(rounded, normalize))
        ]
        return self._labelled(np.column_stack(parts), index, labelled)

    def refit(self, rounded: bool = False, normalize: bool | None = None) -> Any:
        """
        Fit the ordinary statsmodels model to the transformed response.

        Parameters
        ----------
        rounded : bool
            Use the `rounded` powers.
        normalize : bool, optional
            Use the normalized scale of `transform`; the default is the fit's.

        Returns
        -------
        statsmodels results
            Of OLS, WLS or MixedLM; with several responses, a dict of them by name.
        """
        structure, formula, origin = self._structure, self._sample.formula, self._origin
        if origin is None and formula is not None and _compat.uses_patsy():
            origin = (formula.text, formula.design_info(), None)
        transformed = np.asarray(self.transform(None, rounded, normalize)).reshape(-1, self._m)
        fits = {}
        for name, column in zip(self._sample.endog_names, transformed.T, strict=True):
            model = structure.statsmodels_model(pd.Series(column, structure.rows.index, name=name))
            if origin is not None:
                _compat.attach_formula(model, *origin)
            fits[name] = model.fit(**structure.fit_options(model))
        return fits if self._m > 1 else fits.popitem()[1]

    def summary(self, alpha: float = 0.05) -> Summary:
        """
        Summarise the estimates and the tests of λ = 0 and λ = 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            Renders as text, HTML and LaTeX.
        """
        from .._reports import summaries

        return summaries.of_power(self, alpha)

    def plot_profile(self, fig: Figure | None = None, alpha: float = 0.05) -> Figure:
        """
        Plot the profile likelihood of each response's λ.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw; by default a new figure.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Figure
            The figure that holds the plots.
        """
        from .._reports import curves

        return curves.profiles([LambdaProfile(self, i) for i in range(self._m)], fig, alpha)

    def remove_data(self) -> None:
        """Discard the data, keeping the summary, the profiles and the transformations."""
        if self._sample.rows is None:
            return
        for value in (0, 1):
            self.test_lmbda(value)
        for i in range(self._m):
            self._curve_of(i).at(self._tabulated(i))
            LambdaProfile(self, i).conf_set()
        self._structure, self._origin = self._structure.without_rows(), None
        self.__dict__.pop("_likelihood", None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Save as a pickle, which ``statsmodels.api.load`` opens in any later release.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool
            Call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        save_pickle(self, fname)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"<PowerTransformResults ({self.transformation}): {shown}>"
