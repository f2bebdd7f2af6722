"""Where statsmodels 0.14 and 0.15 differ, and where its tools assume what does not hold here."""

import sys
from typing import Any

import statsmodels

from ._runtime import warn

_SPEC = "design_info" if statsmodels.__version__.startswith("0.14") else "model_spec"


def design_of(model: Any) -> Any:
    """The formula's design in a statsmodels model, or None."""
    return getattr(model.data, _SPEC, None)


def uses_patsy() -> bool:
    """Whether statsmodels' own models can read a patsy design."""
    import statsmodels.formula

    options = getattr(statsmodels.formula, "options", None)
    return options is None or options.formula_engine == "patsy"


def exog_names(columns: list[str], parameters: list[str], scale_moves: bool) -> list[str]:
    """A model's ``exog_names``, as its reader needs them.

    Some of statsmodels' tools take them for the names of ``params``, and read nothing else
    by which a model could tell them otherwise.
    """
    reader = sys._getframe(2)
    module, caller = (f.f_globals.get("__name__", "") for f in (reader, reader.f_back or reader))
    if module.startswith("statsmodels.graphics") or caller.endswith("graphics.regressionplots"):
        raise ValueError(
            "statsmodels' regression plots take one coefficient for each column of exog, on the "
            "response's own scale, which this model does not have. Use the result's plot_resid, "
            "predict or get_margeff."
        )
    if module.startswith("statsmodels.imputation") and scale_moves:
        warn(
            "Each imputation estimates its own lmbda, so the coefficients that are pooled are on "
            "different scales. Fix lmbda, or pass normalize=True.",
            UserWarning,
        )
    return (
        parameters
        if module.startswith(("statsmodels.imputation", "statsmodels.iolib.summary"))
        else columns
    )
