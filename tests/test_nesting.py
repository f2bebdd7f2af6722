"""Which models a likelihood-ratio test may compare, and the terms of every part."""

from functools import cache

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import panel, quiet


@cache
def data():
    own, rng = panel(), np.random.default_rng(0)
    own["u"], own["n"] = rng.normal(size=150), rng.integers(1, 4, 150)
    own["w"], own["school"] = rng.normal(size=30)[own.g], np.array(list("pqr"))[own.g // 10]
    return own.assign(some=own.y * (rng.random(150) < 0.7), low=1 + own.g % 2, lower=own.g % 2)


@cache
def fit(formula, **options):
    options = {"groups": "g", "k_mass": 2, "lmbda": 0.3} | options
    with quiet():
        model = bcm.boxcoxmix(formula, data(), **options)
        return model.fit(cov_type="conditional", search_reps=2)


NORMAL, ONE = {"mixing": "normal", "k_mass": None}, {"k_mass": 1}
FULL = "y ~ x + u + f"


@pytest.mark.parametrize(
    ("full", "options", "restricted", "its_options", "df"),
    [
        ("y ~ x + (x | g)", {}, "y ~ x", {}, 1),
        ("y ~ x", {"variance": "separate"}, "y ~ x", {}, 1),
        ("y ~ x", {"mass_formula": "~ w + school"}, "y ~ x", {"mass_formula": "~ I(2 * w)"}, 2),
        ("some ~ x", ONE | {"hurdle": "~ f + u"}, "some ~ x", ONE | {"hurdle": "~ u"}, 2),
        (FULL, NORMAL, "y ~ x", ONE | {"mixing": "smooth"}, 3),
    ],
)
def test_nested_parts(full, options, restricted, its_options, df):
    full, restricted = fit(full, **options), fit(restricted, **its_options)
    test = full.compare_lr_test(restricted)
    assert (test.statistic, test.df) == (pytest.approx(2 * (full.llf - restricted.llf)), df)


@pytest.mark.parametrize(
    ("full", "options", "restricted", "its_options", "message"),
    [
        (FULL, {}, "y ~ x + (x | g)", {}, "other random slopes"),
        (FULL, {}, "y ~ x", {"variance": "separate"}, "variance='separate'"),
        (FULL, {}, "y ~ x", {"mass_formula": "~ I(2 * w)"}, "in mass_formula"),
        ("some ~ x + u", ONE | {"hurdle": "~ f"}, "some ~ x", ONE | {"hurdle": "~ u"}, "hurdle"),
        ("some ~ x", ONE | {"hurdle": "~ u"}, "some ~ 1", ONE | {"censored": (0, None)}, "hurdle"),
        (FULL, ONE, "y ~ x", ONE | {"resolution": 0.01}, "resolution"),
        (FULL, ONE, "y ~ x", ONE | {"censored": (3, None)}, "censored"),
        (
            FULL,
            ONE | {"censored": ("low", 9)},
            "y ~ x",
            ONE | {"censored": ("lower", 9)},
            "censored",
        ),
        (FULL, ONE, "y ~ x", ONE | {"var_weights": "n"}, "var_weights"),
        (FULL, NORMAL, "y ~ x", ONE, "mixing='np' and this one 'normal'"),
    ],
)
def test_parts_that_are_not_nested(full, options, restricted, its_options, message):
    with pytest.raises(ValueError, match=f"not nested.*{message}"):
        fit(full, **options).compare_lr_test(fit(restricted, **its_options))


def test_a_variance_of_zero_is_on_the_edge():
    with pytest.warns(ValueWarning, match="p-value is too large"):
        assert fit("y ~ x + (x | g)", **NORMAL).compare_lr_test(fit("y ~ x", **NORMAL)).df == 2


@pytest.mark.parametrize("groups", [None, "g"])
def test_frequencies_are_repeated_rows(groups):
    rows = data().loc[data().index.repeat(data().n)]
    full, small = (fit(own, groups=groups, freq_weights="n") for own in (FULL, "y ~ x"))
    large = [
        bcm.boxcoxmix(own, rows, groups=groups, k_mass=2, lmbda=0.3).fit(search_reps=2).llf
        for own in (FULL, "y ~ x")
    ]
    with quiet():  # without groups the points compete with the covariates
        assert full.compare_lr_test(small).statistic == pytest.approx(2 * (large[0] - large[1]))


def test_the_terms_of_a_hurdle_and_of_the_masses():
    res = fit("some ~ x", **ONE, hurdle="~ f + u")
    table = res.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"x": 1, "hurdle:f": 2, "hurdle:u": 1}
    expected = res.wald_test("hurdle:f[T.b], hurdle:f[T.c]")
    assert table.statistic["hurdle:f"] == pytest.approx(expected.statistic)
    table = fit("some ~ f", **ONE, hurdle=True).wald_test_terms().table
    assert list(table.index) == ["f", "hurdle:f"]
    res = fit("y ~ x", mass_formula="~ w + school")
    table = res.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"x": 1, "mass:school": 2, "mass:w": 1}
    assert table.pvalue["mass:w"] == pytest.approx(res.pvalues["mass[0]:w"])
