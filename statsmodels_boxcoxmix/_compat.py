"""Where statsmodels 0.14 and 0.15 differ, and where its tools assume what does not hold here."""

import sys
import traceback
from typing import Any

import statsmodels

_SPEC = "design_info" if statsmodels.__version__.startswith("0.14") else "model_spec"


def design_of(model: Any) -> Any:
    """The formula's design in a statsmodels model, or None."""
    return getattr(model.data, _SPEC, None)


def uses_patsy() -> bool:
    """Whether statsmodels' own models can read a patsy design."""
    import statsmodels.formula

    options = getattr(statsmodels.formula, "options", None)
    return options is None or options.formula_engine == "patsy"


def refuse_component_plots() -> None:
    """Raise if one of statsmodels' regression plots is reading a fit's residuals or means.

    Those plots pair ``params`` with the columns of ``exog`` by position, which here would draw
    another covariate's coefficient, on another scale. They check no type and read only what a
    user may read too, so the call stack is the one sign of them. No value depends on this.
    """
    callers = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    if "statsmodels.graphics.regressionplots" in callers:
        raise ValueError(
            "statsmodels' regression plots take one coefficient for each column of exog, on the "
            "response's own scale, which this model does not have. Use the result's plot_resid, "
            "get_means or get_margeff."
        )
