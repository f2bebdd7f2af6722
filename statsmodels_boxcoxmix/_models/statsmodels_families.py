"""Conversions between statsmodels' families and this package's exponential families."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._families import exponential
from .._families.exponential import Exponential
from .._families.negative_binomial import FixedNegativeBinomial, NegativeBinomial
from .._inputs import arguments
from .statsmodels_links import own_copy

_ESTIMATED = "negative-binomial"
_BY_WORD = {
    "poisson": "Poisson",
    "binomial": "Binomial",
    "gamma": "Gamma",
    "inverse-gaussian": "InverseGaussian",
    "gaussian": "Gaussian",
    _ESTIMATED: "NegativeBinomial",
}
OPTIONS = ("alpha", "levels")  # the fields that only some families have
_HARMLESS = ("links", "safe_links")  # they say which links are allowed, and nothing of the model


def _check_unchanged(family: Any, name: str, options: dict[str, Any]) -> None:
    """Refuse a family that would be fitted as something that it is not."""
    base = getattr(families, name)
    stock, means = base(**options), np.array([0.2, 0.7])
    added: list[Any] = [vars(cls) for cls in type(family).__mro__ if cls not in base.__mro__]
    added.append({key: value for key, value in vars(family).items() if key not in vars(stock)})
    changed = [
        key
        for members in added
        for key in members
        if hasattr(stock, key) and not key.startswith("__") and key not in _HARMLESS
    ]
    if not changed and not np.array_equal(family.variance(means), stock.variance(means)):
        changed = ["variance"]
    if changed:
        raise ValueError(
            f"This {type(family).__name__} changes {changed[0]!r} of statsmodels' {name} family. "
            f"Only the {name} likelihood itself can be fitted: pass sm.families.{name}(link)."
        )


def read_family(family: Any) -> tuple[str, Any, dict[str, Any]]:
    """A family's name, a copy of its link, and its options."""
    family = "gaussian" if family is None else family
    if isinstance(family, str):
        words = {name.lower(): word for word, name in _BY_WORD.items()}
        word = words.get("".join(filter(str.isalpha, family.lower())), family)
        name = _BY_WORD[arguments.choice("family", word, _BY_WORD)]
        return name, getattr(families, "Poisson" if word == _ESTIMATED else name)().link, {}
    name = next((n for n in _BY_WORD.values() if isinstance(family, getattr(families, n))), "")
    if not name:
        raise ValueError(
            f"family must be an instance of statsmodels' {', '.join(_BY_WORD.values())}, such as "
            f"sm.families.Poisson(), or a name such as 'poisson'; got {family!r}."
        )
    options = {}
    if name == "NegativeBinomial":
        options["alpha"] = arguments.number("The negative binomial's alpha", family.alpha, above=0)
    _check_unchanged(family, name, options)
    return name, own_copy(family.link), options


def response_of(name: str, link: Any, mean: float, unit: float, **options: Any) -> Exponential:
    if name == "NegativeBinomial":
        kind = FixedNegativeBinomial if options else NegativeBinomial
        return kind(link, mean, unit, **options)
    return exponential.FAMILIES[name](link, mean, unit, **options)


def options_of(response: Exponential) -> dict[str, Any]:
    """The keywords with which `response_of` makes this response again."""
    return {key: value for key in OPTIONS if (value := getattr(response, key, None))}


def family_of(response: Any) -> Any:
    """What `read_family` would read as this response."""
    if isinstance(response, NegativeBinomial):
        return _ESTIMATED
    options = {"alpha": response.alpha} if isinstance(response, FixedNegativeBinomial) else {}
    link = own_copy(response.link.source)
    return getattr(families, response.name)(link, check_link=False, **options)
