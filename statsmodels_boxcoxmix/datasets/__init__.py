"""Example data sets, exported from R packages."""

from __future__ import annotations

from importlib import resources as _resources

import pandas as _pd

from .._inputs import arguments as _arguments

__all__ = ["load", "names"]

_GPL = "GPL (>= 2)"
_GPL_2_3 = "GPL-2 | GPL-3"
_MCLACHLAN = "McLachlan and Peel (2000), Finite Mixture Models"
# What each holds, its source, where R keeps it, and that package's licence.
_CATALOGUE = {
    "betablocker": (
        "Deaths after myocardial infarction in a 22-centre trial of beta-blockers.",
        _MCLACHLAN,
        "flexmix::betablocker",
        _GPL,
    ),
    "chickweight": (
        "Weights in g of 50 chicks on four diets, from birth to day 21.",
        "Crowder and Hand (1990), Analysis of Repeated Measures",
        "datasets::ChickWeight",
        f"{_GPL_2_3}, as part of R",
    ),
    "epil": (
        "Seizures of 59 epileptics in four fortnights, on progabide or a placebo.",
        "Thall and Vail (1990), Some covariance models for longitudinal count data with "
        "over-dispersion",
        "MASS::epil",
        _GPL_2_3,
    ),
    "fabric": (
        "Faults in 32 rolls of fabric.",
        f"Bissell, as given by {_MCLACHLAN}",
        "flexmix::fabricfault",
        _GPL,
    ),
    "highway1": (
        "Accident rates on 39 sections of highway.",
        "Carl Hoffstedt",
        "carData::Highway1",
        _GPL,
    ),
    "lobd": (
        "Readings of 12 specimen pools by four instruments and two reagent lots.",
        "Hawkins and Weisberg, on Box-Cox transformations with negative values",
        "carData::LoBD",
        _GPL,
    ),
    "oxboys": (
        "Heights in cm of 26 boys in Oxford, each at nine standardised ages.",
        "Pinheiro and Bates (2000), Mixed-Effects Models in S and S-PLUS",
        "nlme::Oxboys",
        _GPL,
    ),
    "psid1976": (
        "Hours worked in 1975 by 753 married women, 325 of whom worked none.",
        "Mroz (1987), The sensitivity of an empirical model of married women's hours of work "
        "to economic and statistical assumptions",
        "AER::PSID1976",
        _GPL_2_3,
    ),
    "psid7682": (
        "Weekly wages in dollars of 595 people in each year from 1976 to 1982.",
        "Cornwell and Rupert (1988), Efficient estimation with panel data",
        "AER::PSID7682",
        _GPL_2_3,
    ),
    "wool": (
        "Cycles to failure of worsted yarn in a 3 x 3 x 3 experiment.",
        "Box and Cox (1964), An analysis of transformations",
        "carData::Wool",
        _GPL,
    ),
    "wwwusage": (
        "Users connected to an internet server in each of 100 minutes.",
        "Durbin and Koopman (2001), Time Series Analysis by State Space Methods",
        "datasets::WWWusage",
        f"{_GPL_2_3}, as part of R",
    ),
}


def names() -> list[str]:
    """
    The names that `load` takes.

    Returns
    -------
    list of str
        In alphabetical order.
    """
    return list(_CATALOGUE)


def load(name: str) -> _pd.DataFrame:
    """
    Load an example data set.

    Parameters
    ----------
    name : str
        One of ``"betablocker"``, ``"chickweight"``, ``"epil"``, ``"fabric"``,
        ``"highway1"``, ``"lobd"``, ``"oxboys"``, ``"psid1976"``, ``"psid7682"``,
        ``"wool"`` and ``"wwwusage"``.

    Returns
    -------
    DataFrame
        A new copy. Its ``attrs`` give a ``description``, the ``source``, the
        ``r_dataset`` that it was exported from, and that package's ``licence``.

    Examples
    --------
    >>> import statsmodels_boxcoxmix as bcm
    >>> bcm.datasets.load("oxboys").shape
    (234, 3)
    """
    _arguments.choice("name", name, _CATALOGUE)
    with (_resources.files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        data = _pd.read_csv(file)
    data.attrs.update(
        zip(("description", "source", "r_dataset", "licence"), _CATALOGUE[name], strict=True)
    )
    return data
