"""Where statsmodels 0.14 and 0.15 differ."""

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
