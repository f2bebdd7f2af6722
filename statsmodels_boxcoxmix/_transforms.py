"""The power families as plain functions."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ._families.transformations import BoxCox, BoxCoxNegative, Power, YeoJohnson
from ._inputs import arguments, responses
from ._inputs.columns import as_matrix, as_table
from ._types import Array


def _per_column(name: str, value: Any, labels: pd.Index, above: float = -np.inf) -> list[float]:
    if isinstance(value, (pd.Series, dict)) and set(labels) <= set(value.keys()):
        value = [value[label] for label in labels]
    values = np.ravel(value).tolist()
    if len(values) not in (1, len(labels)):
        raise ValueError(f"{name} must be one number, or one for each of {len(labels)} columns.")
    return [arguments.number(name, item, above) for item in values] * (len(labels) // len(values))


def _matrix(values: Any) -> tuple[pd.DataFrame, Array, list[str]]:
    table, named = as_table([values] if np.ndim(values) == 0 else values, "The values")
    names = [str(name) if named else "y" for name in table.columns]
    return table, as_matrix(table, names), names


def _forward(family: type[Power], y: Array, lmbda: float, gamma: float) -> Array:
    if family is YeoJohnson:
        above, below = special.boxcox1p(np.abs(y), lmbda), special.boxcox1p(np.abs(y), 2 - lmbda)
        return np.where(y >= 0, above, -below)
    # The arcsinh form of (y + sqrt(y² + γ²)) / 2 does not cancel for negative y.
    return special.boxcox(
        y if family is BoxCox else np.exp(np.arcsinh(y / gamma)) * gamma / 2, lmbda
    )


def _inverse(family: type[Power], t: Array, lmbda: float, gamma: float) -> Array:
    if family is YeoJohnson:
        return np.where(
            t >= 0, special.inv_boxcox1p(t, lmbda), -special.inv_boxcox1p(-t, 2 - lmbda)
        )
    z = special.inv_boxcox(t, lmbda)
    return z if family is BoxCox else z - gamma**2 / (4 * z)


@np.errstate(all="ignore")
def _apply(
    family: type[Power], values: Any, lmbda: Any, gamma: Any, inverse: bool, reference: Any
) -> Any:
    """Transform each column, dividing by the mean slope over ``reference`` if given."""
    table, matrix, names = _matrix(values)
    lmbdas, gammas = (
        _per_column("lmbda", lmbda, table.columns),
        _per_column("gamma", gamma, table.columns, 0),
    )
    references = None if reference is None else _matrix(reference)[1]
    if references is not None and references.shape[1] != len(names):
        raise ValueError("reference must have the same columns as the values.")
    for j, name in enumerate(names):
        given, slope, shape = matrix[:, j], 1.0, [lmbdas[j], np.log(gammas[j])]
        if not inverse:
            responses.check_domain(given, name, table.index, family)
        if references is not None:
            y, power = references[:, j], family(1.0)
            responses.check_domain(y, name, pd.RangeIndex(len(y)), family)
            slope = np.exp(np.nanmean(power.log_slope(y, shape)) + power.textbook(shape)[1])
        if inverse:
            converted = _inverse(family, given * slope, lmbdas[j], gammas[j])
        else:
            converted = _forward(family, given, lmbdas[j], gammas[j]) / slope
        matrix[:, j] = responses.check_converted(given, converted, name, table.index, inverse)
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(matrix, values.index, values.columns)
    if isinstance(values, pd.Series):
        return pd.Series(matrix[:, 0], values.index, name=values.name)
    return matrix.reshape(np.shape(values))[()]


def box_cox(y: Any, lmbda: Any, jacobian_adjusted: bool = False) -> Any:
    """
    The Box-Cox transformation, ``(y**λ - 1) / λ``, which is ``log(y)`` at λ = 0.

    Parameters
    ----------
    y : array_like
        Positive values; missing ones stay missing.
    lmbda : float or array_like
        The power, or one for each column.
    jacobian_adjusted : bool
        Divide by the geometric mean of the derivative, so that the Jacobian is 1.

    Returns
    -------
    Series, DataFrame or ndarray
        Shaped and labelled like ``y``.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> bcm.box_cox([1, 4, 9], 0.5).round(6).tolist()
    [0.0, 2.0, 4.0]
    """
    return _apply(BoxCox, y, lmbda, 1.0, False, y if jacobian_adjusted else None)


def inv_box_cox(t: Any, lmbda: Any, reference: Any = None) -> Any:
    """
    The inverse of `box_cox`.

    Parameters
    ----------
    t : array_like
        Transformed values, which must satisfy ``1 + λt > 0``.
    lmbda : float or array_like
        The power, or one for each column.
    reference : array_like, optional
        The raw values with which ``t`` was Jacobian-adjusted, if it was.

    Returns
    -------
    Series, DataFrame or ndarray
        Shaped and labelled like ``t``.
    """
    return _apply(BoxCox, t, lmbda, 1.0, True, reference)


def yeo_johnson(y: Any, lmbda: Any, jacobian_adjusted: bool = False) -> Any:
    """
    The Yeo-Johnson transformation.

    It is Box-Cox of ``1 + y`` for y ≥ 0, and minus Box-Cox of ``1 - y`` with
    power 2 - λ for y < 0.

    Parameters
    ----------
    y : array_like
        Any real values; missing ones stay missing.
    lmbda : float or array_like
        The power, or one for each column.
    jacobian_adjusted : bool
        Divide by the geometric mean of the derivative, so that the Jacobian is 1.

    Returns
    -------
    Series, DataFrame or ndarray
        Shaped and labelled like ``y``.
    """
    return _apply(YeoJohnson, y, lmbda, 1.0, False, y if jacobian_adjusted else None)


def inv_yeo_johnson(t: Any, lmbda: Any, reference: Any = None) -> Any:
    """
    The inverse of `yeo_johnson`.

    Parameters
    ----------
    t : array_like
        Transformed values, within the transformation's range.
    lmbda : float or array_like
        The power, or one for each column.
    reference : array_like, optional
        The raw values with which ``t`` was Jacobian-adjusted, if it was.

    Returns
    -------
    Series, DataFrame or ndarray
        Shaped and labelled like ``t``.
    """
    return _apply(YeoJohnson, t, lmbda, 1.0, True, reference)


def bcn(y: Any, lmbda: Any, gamma: Any, jacobian_adjusted: bool = False) -> Any:
    """
    Box-Cox with negatives: Box-Cox of ``(y + sqrt(y**2 + γ**2)) / 2``.

    Parameters
    ----------
    y : array_like
        Any real values; missing ones stay missing.
    lmbda : float or array_like
        The power, or one for each column.
    gamma : float or array_like
        The positive location, or one for each column.
    jacobian_adjusted : bool
        Divide by the geometric mean of the derivative, so that the Jacobian is 1.

    Returns
    -------
    Series, DataFrame or ndarray
        Shaped and labelled like ``y``.
    """
    return _apply(BoxCoxNegative, y, lmbda, gamma, False, y if jacobian_adjusted else None)


def inv_bcn(t: Any, lmbda: Any, gamma: Any, reference: Any = None) -> Any:
    """
    The inverse of `bcn`.

    Parameters
    ----------
    t : array_like
        Transformed values, which must satisfy ``1 + λt > 0``.
    lmbda : float or array_like
        The power, or one for each column.
    gamma : float or array_like
        The positive location, or one for each column.
    reference : array_like, optional
        The raw values with which ``t`` was Jacobian-adjusted, if it was.

    Returns
    -------
    Series, DataFrame or ndarray
        Shaped and labelled like ``t``.
    """
    return _apply(BoxCoxNegative, t, lmbda, gamma, True, reference)
