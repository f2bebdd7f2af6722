"""`compare` puts statsmodels' own fits on our scale, or says why it cannot."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.regression.mixed_linear_model import MixedLMParams
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

import statsmodels_boxcoxmix as bcm

from .helpers import load, panel, quiet

F, LOG, SHIFT = sm.families, sm.families.links.Log(), 2.5


@cache
def _data():
    data = panel().assign(w=np.arange(150) % 3 + 1.0)
    return data.assign(
        won=(data.wins > 4) * 1,
        label=np.where(data.wins > 4, "yes", "no"),
        share=data.wins / 12,
        n=12,
        rate=data["count"] / data.w,
    )


def _ols(response, data=None):
    return smf.ols(f"{response} ~ x + f", _data() if data is None else data).fit()


def _glm(response, family, scale=None, **columns):
    vectors = {role: _data()[name] for role, name in columns.items()}
    return smf.glm(f"{response} ~ x + f", _data(), family=family, **vectors).fit(scale=scale)


def _discrete(name, response):
    return getattr(smf, name)(f"{response} ~ x + f", _data()).fit(disp=0, maxiter=200)


def _boxcox(data=None, **options):
    return bcm.boxcoxmix("y ~ x + f", _data() if data is None else data, k_mass=1, **options).fit()


def _mixglm(response, family, **options):
    return bcm.mixglm(f"{response} ~ x + f", _data(), family=family, k_mass=1, **options).fit()


def _assert_alike(*fits):
    table = bcm.compare(*fits).to_numpy()
    assert_allclose(table, np.broadcast_to(table[0], table.shape), atol=1e-4)


@pytest.mark.parametrize(
    "response", ["np.log(y)", "np.log10(y)", "np.log2(Q('y') / 7)", "I(100 * np.log(y))"]
)
def test_a_logged_response_gets_its_jacobian(engine, response):
    data = _data().assign(x=_data().x.mask(_data().index == 3))
    _assert_alike(_boxcox(data, lmbda=0), _ols(response, data))


def test_rows_are_found_under_repeated_labels():
    data = _data().assign(x=_data().x.mask(_data().index == 3)).set_axis(np.arange(150) // 2)
    _assert_alike(_boxcox(data, lmbda=0), _ols("np.log(y)", data))


@pytest.mark.parametrize(
    ("response", "shift"), [("np.log1p(y)", 1), ("np.log10(y + SHIFT)", SHIFT)]
)
def test_a_shifted_log_is_a_shifted_lognormal(response, shift):
    natural = _ols(f"np.log(y + {shift})")
    law = stats.lognorm(np.std(natural.resid), -shift, np.exp(natural.fittedvalues))
    table = bcm.compare(_ols(response), _boxcox())
    assert_allclose(table.disparity.iloc[0], -2 * law.logpdf(_data().y).sum())


def test_least_squares_in_any_unit_and_with_weights():
    _assert_alike(_boxcox(lmbda=1), _ols("y"), _ols("I(y / 1000 - 2)"))
    single = _data().astype({"y": np.float32})
    _assert_alike(_boxcox(single, lmbda=0), _ols("np.log(y)", single))
    weighted = smf.wls("np.log(y) ~ x + f", _data(), weights=_data().w).fit()
    _assert_alike(_boxcox(lmbda=0, var_weights="w"), weighted)
    arrays = sm.OLS(_data().y.to_numpy(), weighted.model.exog).fit()
    _assert_alike(_boxcox(lmbda=1), arrays)


@pytest.mark.parametrize("slopes", [None, "~ age"])
def test_mixedlm_by_maximum_likelihood(slopes):
    data = load("oxboys")
    model = smf.mixedlm("np.log(height) ~ age", data, groups="boy", re_formula=slopes)
    with quiet():
        fit, restricted = (model.fit(reml=reml, method="bfgs") for reml in (False, True))
    ours = bcm.boxcoxmix(
        "height ~ age", data, groups="boy", mixing="normal", lmbda=0, re_formula=slopes
    )
    _assert_alike(ours.fit(), fit)
    with pytest.raises(ValueError, match=r"Fit 2 \(MixedLM\).*REML"):
        bcm.compare(fit, restricted)


def test_fixed_parameters_are_not_counted():
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    with quiet():
        mixed = smf.mixedlm("height ~ age", load("oxboys"), groups="boy", re_formula="~ age")
        assert bcm.compare(mixed.fit(reml=False, free=free)).df.item() == 4
    held = _glm("count", F.Poisson()).model.fit_constrained("x = 0.4")
    assert bcm.compare(held).df.item() == 3


@pytest.mark.parametrize(
    ("response", "family", "columns"),
    [
        ("y", F.Gamma(LOG), {}),
        ("y", F.Gamma(LOG), {"var_weights": "w"}),
        ("y", F.InverseGaussian(LOG), {"freq_weights": "w"}),
        ("y", F.Gaussian(LOG), {}),
        ("count", F.Poisson(), {"exposure": "w"}),
        ("rate", F.Poisson(), {"var_weights": "w"}),
        ("count", F.NegativeBinomial(alpha=0.5), {}),
        ("wins + losses", F.Binomial(), {}),
        ("share", F.Binomial(), {"var_weights": "n"}),
        ("label", F.Binomial(), {}),
    ],
)
def test_a_glm_is_at_its_maximum(response, family, columns):
    _assert_alike(_mixglm(response, family, **columns), _glm(response, family, **columns))


def test_a_fixed_dispersion_stays():
    fit = _glm("y", F.Gamma(LOG), scale=0.1)
    assert_allclose(bcm.compare(fit).disparity, -2 * fit.llf)


def test_discrete_models():
    _assert_alike(_mixglm("count", F.Poisson()), _discrete("poisson", "count"))
    _assert_alike(_mixglm("count", "negative-binomial"), _discrete("negativebinomial", "count"))
    _assert_alike(_mixglm("won", F.Binomial()), _discrete("logit", "won"))
    y, x = _data()["count"], sm.add_constant(_data().x)
    with quiet():
        inflated = [
            model(y, x).fit(disp=0, skip_hessian=True)
            for model in (sm.ZeroInflatedPoisson, sm.ZeroInflatedNegativeBinomialP)
        ]
        assert bcm.compare(inflated).df.tolist() == [3, 3]


def test_ratings_compare_under_their_own_numbers():
    data = _data().assign(y=np.digitize(_data().y, [4, 6, 9]) + 1)
    ordered = OrderedModel(data.y, data[["x"]]).fit(method="bfgs", disp=0)
    multinomial = smf.mnlogit("y ~ x", data).fit(disp=0)
    table = bcm.compare(_boxcox(data, resolution=1, censored=(1, 4)), ordered, multinomial)
    assert table.df.tolist() == [5, 4, 6]
    assert_allclose(table.disparity[1:], [-2 * ordered.llf, -2 * multinomial.llf])


def test_fits_to_one_transformation_compare_on_it():
    for response in ("np.sqrt(y)", "np.log(y)"):
        ours = bcm.boxcoxmix(f"{response} ~ x + f", _data(), k_mass=1, lmbda=1).fit()
        _assert_alike(_ols(response), ours)


def test_a_density_against_probabilities_is_warned_of():
    data = load("psid1976")
    hurdle = bcm.boxcoxmix("hours ~ age", data, k_mass=1, hurdle=True).fit()
    counts = smf.poisson("hours ~ age", data).fit(disp=0)
    with pytest.warns(EstimationWarning, match="tied values"):
        power = bcm.power_transform("hours ~ age", data, transformation="yeo-johnson")
    bare = pickle.loads(pickle.dumps(power))
    bare.remove_data()
    for density in (smf.ols("np.log1p(hours) ~ age", data).fit(), power, bare):
        with pytest.warns(ValueWarning, match="Fit 1 is a density that gains from tied values"):
            bcm.compare(density, counts)
    with pytest.warns(ValueWarning, match="depends on the response's units"):
        bcm.compare(_boxcox(censored=(None, 12)), _ols("y"))
    assert bcm.compare(hurdle, counts).df.tolist() == [5, 2]
    bcm.compare(_ols("count"), _discrete("poisson", "count"))  # rounding that does no harm


def _without_data():
    fit = _ols("y")
    fit.remove_data()
    return fit


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: _ols("np.sqrt(y)"), r"Fit 2 \(OLS\).*'np.sqrt\(y\)' is transformed"),
        (lambda: _ols("np.log(np.log(y + 1))"), "is transformed"),
        (lambda: bcm.power_transform("y ~ x", _data()).refit(), "is transformed"),
        (lambda: _ols("z", _data().assign(z=np.log(_data().y))), "only if a statsmodels formula"),
        (lambda: _ols("np.log(y)", _data()[1:]), r"\(150 and 149 rows\)"),
        (lambda: smf.wls("y ~ x", _data(), weights=_data().w - 1).fit(), r"150 and 100 rows"),
        (lambda: _glm("count", F.Poisson(), scale="X2"), "quasi-likelihood"),
        (lambda: _glm("y", F.Poisson()), "fractional count.*quasi-likelihood"),
        (lambda: _glm("y", F.Tweedie(var_power=1.5)), "Tweedie family"),
        (lambda: _discrete("logit", "share"), "quasi-likelihood"),
        (lambda: smf.gee("y ~ x", "g", _data()).fit(), "Estimating equations"),
        (lambda: smf.ols("y ~ x", _data()).fit_regularized(alpha=0.1), "penalised"),
        (lambda: smf.rlm("y ~ x", _data()).fit(), r"\(RLM\)"),
        (lambda: smf.ols("y ~ x", _data()), "fitted results"),
        (_without_data, "removed"),
        (pd.DataFrame, "fitted results"),
    ],
)
def test_what_has_no_raw_likelihood_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        bcm.compare(_ols("y"), make())


def test_a_fit_that_stopped_short_is_warned_of():
    with quiet():
        short = smf.poisson("count ~ x", _data()).fit(method="bfgs", maxiter=1, disp=0)
    with pytest.warns(ConvergenceWarning, match="Fit 1 has not converged"):
        bcm.compare(short)


@pytest.mark.parametrize("ours", [True, False])
def test_a_lead_that_an_uncounted_dispersion_makes_is_pointed_out(ours):
    rng = np.random.default_rng(0)
    slight, clear = (
        pd.DataFrame({"n": rng.poisson(rng.gamma(size, 4 / size, 300))}) for size in (30, 2)
    )

    def fits(data):
        with quiet():
            if ours:
                families = "poisson", "negative-binomial"
                return [bcm.mixglm("n ~ 1", data, family=f, k_mass=1).fit() for f in families]
            return [f("n ~ 1", data).fit(disp=0) for f in (smf.poisson, smf.negativebinomial)]

    poisson, other = fits(slight)
    assert 0 < 2 * (other.llf - poisson.llf) < np.log(300)
    with pytest.warns(ValueWarning, match="Fit 2 has the lowest .* fit 1, which has none"):
        bcm.compare(poisson, other)
    with pytest.warns(ValueWarning, match="leaves out the alpha of fit 2.*still come first"):
        assert bcm.compare(*fits(clear)).bic.argmin() == 1


def test_a_density_on_small_counts_is_told_how_much_it_gains():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"n": rng.negative_binomial(1, 0.45, 400)})
    with quiet():
        hurdle = bcm.boxcoxmix("n ~ 1", data, k_mass=1, hurdle=True, lmbda=0).fit()
    assert "ties" not in hurdle.flags
    positive = data.n[data.n > 0]
    law = stats.lognorm(np.log(positive).std(ddof=0), 0, stats.gmean(positive))
    gain = np.sum(law.logpdf(positive) - np.log(law.cdf(positive + 0.5) - law.cdf(positive - 0.5)))
    counts = smf.negativebinomial("n ~ 1", data).fit(disp=0)
    with pytest.warns(ValueWarning, match=f"Fit 1 has a density.* about {2 * gain:.0f} lower"):
        bcm.compare(hurdle, counts)
    hurdle.remove_data()
    with pytest.warns(ValueWarning, match="do not compare with theirs"):
        bcm.compare(hurdle, counts)


def test_probabilities_of_other_intervals_than_whole_numbers_are_warned_of():
    data = _data().assign(y=(_data().y * 2).round() / 2)
    halves = _boxcox(data, resolution=0.5)
    with pytest.warns(ValueWarning, match="intervals of width 0.5"):
        bcm.compare(halves, _boxcox(data))
    with pytest.warns(ValueWarning, match=r"different widths \(0.25, 0.5\)"):
        bcm.compare(halves, _boxcox(data, resolution=0.25))


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson()])
def test_a_refit_after_a_penalty_counts_the_coefficients_that_it_kept(family):
    data = _data().assign(noise=np.sin(np.arange(150)) / 100)
    for build in [smf.ols, partial(smf.glm, family=family)]:
        with quiet():
            refit = build("count ~ x + noise", data).fit_regularized(alpha=0.02, refit=True)
        assert np.flatnonzero(refit.params).tolist() == [0, 1]
        _assert_alike(refit, build("count ~ x", data).fit())


@pytest.mark.parametrize(
    ("name", "response"),
    [("poisson", "count"), ("logit", "won"), ("mnlogit", "w")],
)
def test_collinear_columns_are_not_counted(name, response):
    with quiet():
        fits = [
            getattr(smf, name)(f"{response} ~ {terms}", _data()).fit(method="bfgs", disp=0)
            for terms in ("x", "x + I(2 * x)")
        ]
        assert bcm.compare(fits).df.nunique() == 1


def test_counts_compare_with_weighted_proportions_and_rates():
    binomial, poisson = F.Binomial(), F.Poisson()
    for fit in (_mixglm, _glm):
        shares, rates = (
            fit("share", binomial, var_weights="n"),
            fit("rate", poisson, var_weights="w"),
        )
        for other in (_mixglm, _glm):
            _assert_alike(shares, other("wins + losses", binomial))
            _assert_alike(other("count", poisson, exposure="w"), rates)
            _assert_alike(fit("won", binomial), other("won + I(1 - won)", binomial))
    doubled = bcm.mixglm("share ~ x", _data(), family=binomial, var_weights=24, k_mass=1).fit()
    with pytest.raises(ValueError, match="different counts"):
        bcm.compare(shares, doubled)


def test_fixed_effects_compare_only_with_each_other():
    def fixed(groups, **options):
        data = _data().assign(h=_data().index % 30)
        return bcm.boxcoxmix("y ~ x", data, groups=groups, mixing="fixed", **options).fit()

    free, logged = fixed("g"), fixed("g", lmbda=0)
    table = bcm.compare(free, logged)
    assert table.df.tolist() == [2, 1]
    assert table.disparity.tolist() == [free.disparity, logged.disparity]
    with pytest.raises(ValueError, match="Fit 2 has mixing='fixed'"):
        bcm.compare(_ols("y"), free)
    with pytest.raises(ValueError, match="different groups"):
        bcm.compare(free, fixed("h"))


def test_each_model_of_the_errors_is_named_and_counted():
    options = [{}, {"sigma_formula": "~ x"}, {"correlation": "ar1"}, {"mundlak": True}]
    fits = [bcm.boxcoxmix("y ~ x + (1 | g)", _data(), mixing="normal", **o).fit() for o in options]
    table = bcm.compare(fits)
    words = [label.split(", ")[-1] for label in table.index]
    assert words == ["normal", "sigma formula", "AR(1)", "Mundlak"]
    assert table.df.tolist() == [4, 5, 5, 5]
