"""Write an object of every kind in the current file format, with the figures that it gives.

Run it once for each new format: ``python tests/data/write_saved.py``. Give it a path to try
it without adding a file to the tests.
"""

import datetime
import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dateutil import tz
from scipy import special, stats

import statsmodels_boxcoxmix as bcm

# Expressions in a saved object `r` and the rows `new`, separated by spaces.
MODEL = """r.k_mass r.nobs r.n_groups r.lmbda r.lmbda_bounds r.gamma r.transformation r.normalize
r.mixing type(r.family).__name__ type(r.family.link).__name__ r.formula r.endog_names r.df_resid
r.endog r.groups r.mundlak r.exog_names"""
CRITERIA = """r.params r.bse r.cov_params() r.conf_int() r.llf r.aic r.bic r.nobs r.lmbda r.gamma
r.converged r.params.index r.profile.conf_int() r.test_lmbda(1).statistic"""
FIGURES = {
    bcm.BoxCoxMix: MODEL + " r.fit().llf",
    bcm.MixGLM: MODEL + " r.fit().llf",
    bcm.BoxCoxLogitMix: MODEL + " r.fit().llf",
    bcm.MixResultsWrapper: CRITERIA
    + """ r.pvalues r.mass_points r.mass_probs r.sigma r.scale r.n_distinct r.cov_type r.use_t
    r.start_tol r.df_model r.df_resid r.info_criteria('icl') r.posterior r.posterior.index
    r.random_effects r.resid r.resid.index r.history.iloc[-1] r.model.loglike(r.params)
    r.predict(new) r.get_prediction(new).summary_frame() r.predict_posterior(new)
    r.mass_table r.cov_re r.random_effects_se r.selection.table.bic r.get_margeff().margeff_se
    r.flags r.cov_resid r.check_assumptions().table.pvalue r.logpdf(new) r.predict(later(new))
    r.get_means(at={'x':[1.5,2.5]},data=new).summary_frame() """
    + MODEL.replace("r.", "r.model."),
    bcm.PowerTransformResults: CRITERIA
    + """ r.transformation r.reml r.rounded r.transform() r.transform(new) r.refit().params
    r.test_lmbda(0.4).statistic r.conf_int(method='profile') r.predict(new)
    r.get_prediction(new).summary_frame()""",
    bcm.LambdaProfile: "r.lmbda r.llf r.table r.conf_set(0.1) r.best.params",
    bcm.KSelection: "r.k_mass r.criterion r.table[['disparity','df','aic','bic']] r.best.bse",
    bcm.StartTolSelection: "r.start_tol r.lmbda r.table r.table.index r.best.history",
    bcm.BootstrapResults: "r.params r.draws r.draws.columns r.kind r.reps r.bse r.conf_int()",
    bcm.LRTest: "tuple(r) r.hypothesis r.draws r.n_failed",
    bcm.MarginalEffects: "r.summary_frame() r.margeff_cov r.names r.endog_name r.at r.method",
    bcm.MarginalMeans: "r.summary_frame() r.cov_params() r.contrast('x','ratio').summary_frame()",
    bcm.AssumptionChecks: "r.table.pvalue r.table.index",
    bcm.PredictionResults: "r.summary_frame(0.1) r.summary_frame().index",
    bcm.GroupInfluence: "r.summary_frame() r.dfbeta r.dfbeta.index",
    bcm.BoxCoxOdds: "r.lmbda r(0.3)",
}
FIGURES[bcm.MixResults] = FIGURES[bcm.MixResultsWrapper]

SCRIPT = """
def bend(values):
    return box_cox(values + 2.0, 0.5)

class Root(links.Power):
    def __init__(self):
        super().__init__(0.5)
"""
ZONES = {
    "tzutc": tz.tzutc(),
    "tzoffset": tz.tzoffset("IST", 19800),
    "tzfile": tz.gettz("America/New_York"),
    "tzlocal": tz.tzlocal(),
    "offset": datetime.timezone(datetime.timedelta(hours=-3)),
    "named offset": datetime.timezone(datetime.timedelta(hours=2), "Ship's time"),
    "zoneinfo": "Europe/London",
}


def later(rows):
    """The same rows after the last fitted time, for a forecast."""
    return rows.assign(t=rows.t + 5, date=rows.date + pd.DateOffset(months=5))


def figure(expression, r, new):
    """An expression's value as a flat list of numbers, or else of text."""
    value = eval(expression, {"r": r, "new": new, "later": later})
    if isinstance(value, dict):  # one entry for each grouping factor
        value = np.concatenate([np.ravel(each) for each in value.values()])
    if isinstance(value, pd.DatetimeIndex):
        value = value.tz_convert(None)
    values = np.ravel(value if isinstance(value, (pd.Index, pd.DataFrame)) else [value]).tolist()
    numbers = all(isinstance(item, (int, float)) for item in values)
    return [float(item) if numbers else str(item) for item in values]


def panel():
    rng = np.random.default_rng(1)
    g, x, f = np.repeat(np.arange(12), 4), rng.uniform(1, 3, 48), rng.choice(list("abc"), 48)
    eta = 0.4 * x + 0.3 * (f == "b") + np.where(g % 3, 0.0, 1.2)
    y = (1 + 0.3 * (1 + eta + 0.3 * rng.normal(size=48))) ** (1 / 0.3)
    wins = rng.binomial(12, special.expit(eta - 2))
    t = np.tile(np.arange(4), 12)
    return pd.DataFrame(
        {"y": y, "x": x, "f": f, "g": g, "signed": y - 5, "bent": 2 * np.sinh(np.log(y) - 1.5)}
        | {"count": rng.poisson(np.exp(eta)), "wins": wins, "losses": 12 - wins, "n": 12}
        | {"w": rng.uniform(1, 2, 48), "name": [f"é{i}" for i in g], "huge": 1e9 + 1e7 * y}
        | {"spent": y * (wins > 4), "cap": 9.0 + g, "level": g % 5, "m": 1 + g % 2}
        | {"said": np.where(wins > 5, "yes", "no"), "t": t, "visit": [f"week {i}" for i in t]}
        | {"date": pd.date_range("2020-01-31", periods=4, freq="ME")[t], "half": t // 2}
    )


def models(data):
    F, L = sm.families, sm.families.links
    names = {"np": np, "bcm": bcm, "box_cox": bcm.box_cox, "expit": special.expit, "shift": 2.0}
    script = {"__name__": "__main__", "box_cox": bcm.box_cox, "links": L}
    exec(SCRIPT, script)
    usual = {"groups": "g", "k_mass": 2, "eval_env": names | {"bend": script["bend"]}}

    def normal(formula="y ~ x + f", **options):
        return bcm.boxcoxmix(formula, data, **usual | options)

    def glm(response, family, **options):
        return bcm.mixglm(f"{response} ~ x", data, family=family, **usual | options)

    def odds(**options):
        return bcm.boxcox_logitmix("wins + losses ~ x", data, **usual | options)

    yield "box-cox", normal()
    yield "normalized", normal(normalize=True, lmbda_bounds=(-1, 2), groups="name")
    yield "fixed", normal(lmbda=0, k_mass=3)
    yield "no groups", normal(groups=None)
    yield "no covariates", normal("y ~ 1", k_mass=1)
    yield "imprecise", normal("huge ~ x", lmbda=-3)
    yield "yeo-johnson", normal("signed ~ x", transformation="yeo-johnson")
    yield "bcn", normal("bent ~ x", transformation="bcn", gamma_min=0.2)
    yield "bcn, fixed gamma", normal("bent ~ x", transformation="bcn", gamma=1.5)
    yield "arrays", bcm.BoxCoxMix(data.y.values, data[["x"]].values, data.g.values, k_mass=2)
    yield "pandas", bcm.BoxCoxMix(data.y, sm.add_constant(data[["x"]]), data.g, k_mass=2)
    yield "stateful", normal("y ~ bs(x, df=4) + C(f, Sum):center(w) + scale(g)", lmbda=0)
    yield "splines", normal("y ~ cr(x, df=3, constraints='center')", lmbda=0)
    yield "imports", normal("y ~ np.log(x + shift) + expit(w)", lmbda=0)
    yield "own functions", normal("y ~ box_cox(x, 0.5) + bcm.yeo_johnson(w, 2)", lmbda=0)
    yield "bytecode: function", normal("y ~ bend(x)", lmbda=0)
    yield "bytecode: link", glm("count", F.Poisson(script["Root"](), check_link=False))
    yield "poisson", glm("count", F.Poisson(), exposure="w", offset="x")
    yield "poisson, gq", glm("count", F.Poisson(), mixing="gq", k_mass=5)
    yield "poisson, one node", glm("count", F.Poisson(), mixing="gq", k_mass=1)
    yield "poisson, arrays", bcm.MixGLM(data["count"].values, family=F.Poisson(), k_mass=2)
    yield "proportions", glm("I(wins / n)", F.Binomial(), var_weights="n")
    for link in [L.Probit(), L.CLogLog(), L.LogLog(), L.Cauchy(), L.Log(), L.LogC()]:
        yield f"binomial, {type(link).__name__}", glm("wins + losses", F.Binomial(link))
    yield "binomial, odds", glm("wins + losses", F.Binomial(bcm.BoxCoxOdds(0.3)))
    yield "bytecode: cdf", glm("wins + losses", F.Binomial(L.CDFLink(stats.logistic)))
    for link in [L.Sqrt(), L.Identity(), L.Power(0.3), L.NegativeBinomial(0.5)]:
        family = F.Poisson(link, check_link=False)
        yield f"poisson, {type(link).__name__}", glm("count", family)
    for family in [F.Gamma(), F.Gamma(L.Log()), F.InverseGaussian(), F.Gaussian()]:
        yield f"{type(family).__name__}, {type(family.link).__name__}", glm("y", family)
    yield "gaussian, gq", glm("y", F.Gaussian(L.Log()), mixing="gq", k_mass=4)
    yield "odds", odds()
    yield "odds, gq", odds(lmbda=0.2, mixing="gq", k_mass=4)
    yield "chosen", normal(k_mass="auto", lmbda=0)
    yield "smooth", normal(mixing="smooth", k_mass=None)
    yield "normal slopes", normal("y ~ x + (x | g)", groups=None, mixing="normal", k_mass=1)
    yield "point slopes", normal(re_formula="~ x", lmbda=0, var_weights="w")
    yield "classes", normal(mass_formula="~ level", variance="separate", lmbda=0)
    yield "hurdle", normal("spent ~ x", hurdle="~ w", lmbda=0, k_mass=1, groups=None)
    yield "limited", normal("count ~ x", censored=(None, "cap"), resolution=1, lmbda=0.5)
    yield "repeated", glm("count", "poisson", freq_weights="m", mixing="normal", k_mass=1)
    yield "negative binomial", glm("count", "negative-binomial", k_mass=1, groups=None)
    yield "fixed alpha", glm("count", F.NegativeBinomial(alpha=0.2), k_mass=1, groups=None)
    yield "labels", glm("said", "binomial", k_mass=1, groups=None)
    yield "separated", bcm.mixglm("I(count * (f > 'a')) ~ f", data, family="poisson", k_mass=1)
    gaussian = {"mixing": "normal", "k_mass": 1}
    yield "default k", normal(k_mass=None, lmbda=0)
    yield "tensor", normal("y ~ te(cr(x, df=3), cc(w, df=2), constraints='center')", lmbda=0)
    yield "sigma formula", normal(sigma_formula="~ x", var_weights="w")
    yield "ar1, dates", normal(correlation="ar1", time="date", **gaussian)
    yield "ar1, uneven", normal(correlation="ar1", time="x", lmbda=0)
    yield "ar1, rows", normal(correlation="ar1", lmbda=0, **gaussian)
    yield "unstructured", normal(correlation="unstructured", time="visit", k_mass=1, lmbda=0)
    yield "nested", normal("y ~ x + (1 | g/half)", sigma_formula="~ w", lmbda=0)
    yield "nested slopes", normal("y ~ x + (1 | level) + (x | g)", groups=None, **gaussian)
    yield "fixed effects", normal(mixing="fixed", k_mass=None)
    yield "mundlak", normal(mundlak=True, **gaussian)
    yield "mundlak, interaction", normal("y ~ x * level", mundlak=True, **gaussian)
    yield "mundlak, poisson", glm("count", "poisson", mundlak=True)


def powers(data):
    power = bcm.power_transform
    slopes = smf.mixedlm("y ~ x", data, groups="g", re_formula="~ x")
    parts = smf.mixedlm("y ~ x", data, groups="g", re_formula="1", vc_formula={"f": "0 + C(f)"})
    yield "formula", power("y ~ np.log(x) + f", data)
    yield "vector", power(data.y.values, lmbda_bounds=(-1, 1), normalize=True)
    yield "weights", power("y ~ x", data, weights="w")
    yield "yeo-johnson", power("signed ~ x", data, transformation="yeo-johnson")
    yield "bcn", power("bent ~ x", data, transformation="bcn")
    yield "several", power("y + w ~ x", data)
    yield "several, bcn", power("bent + signed ~ x", data, transformation="bcn")
    yield "independent", power(data[["y", "w"]], independent=True)
    yield "groups", power("y ~ x", data, groups="name")
    yield "groups, bcn, reml", power("bent ~ x", data, groups="g", transformation="bcn", reml=True)
    yield "ols", power(smf.ols("y ~ x", data).fit())
    yield "slopes", power(slopes)
    yield "components", power(parts)
    yield "crossed", power("y ~ x + (1 | g) + (1 | t)", data)


def objects(data, new):
    """Each object is saved before the next is made, so a later step may change it."""
    made = dict(models(data))
    for name in ("box-cox", "bcn", "arrays", "poisson", "odds"):
        yield f"model: {name}", made[name]
    fits = {name: model.fit() for name, model in made.items()}
    usual = made["box-cox"]
    fits |= {kind: usual.fit(cov_type=kind) for kind in ("conditional", "joint", "robust", "em")}
    fits |= {f"published, {start}": usual.fit(start=start) for start in ("gq", "quantile")}
    fits["use_t"] = usual.fit(use_t=True, rng=3, search_reps=4, ftol=1e-8, maxiter=300)
    fits["start_params"] = usual.fit(fits["box-cox"].params * 0.99)
    fits["clusters"] = usual.fit(cov_type="cluster", cov_kwds={"groups": data.level})
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "t"]}}
    fits["two-way clusters"] = made["no groups"].fit(**two_way)
    yield from fits.items()
    yield "checks", fits["box-cox"].check_assumptions()
    yield "means", fits["box-cox"].get_means(at={"x": [1.5, 2.5]}, by="f")
    yield "contrasts", fits["mundlak"].get_means(at={"x": [1.5, 2.5]}).contrast("x", adjust="holm")
    yield "effects by level", fits["sigma formula"].get_margeff(by="f")
    yield "prediction: forecast", fits["ar1, dates"].get_prediction(later(new))
    yield "prediction: nested", fits["nested"].get_prediction(new.assign(half=[0, 7, 0]))
    yield "influence", fits["box-cox"].get_influence()
    yield "prediction: cdf", fits["limited"].get_prediction(new, which="cdf", y_values=3)
    yield "unwrapped", fits["fixed"]._results
    yield "profile", fits["box-cox"].profile
    yield "profile on a grid", made["fixed"].profile_lmbda([-0.5, 0, 0.5, 1])
    yield "k selection", usual.select_k(3, "icl")
    yield "k selection, gq", made["poisson, gq"].select_k(2)
    yield "tol selection", usual.select_start_tol([0.5, 1.0])
    yield "bootstrap", fits["fixed"].bootstrap(5)
    yield "bootstrap of groups", fits["poisson"].bootstrap(5, "groups")
    yield "lr test", fits["box-cox"].test_lmbda(0)
    yield "test of k", fits["proportions"].test_k(5)
    for name in ("box-cox", "use_t", "bcn", "poisson", "poisson, gq", "proportions", "odds"):
        yield f"effects: {name}", fits[name].get_margeff("mean", "eyex")
        yield f"prediction: {name}", fits[name].get_prediction(new.assign(x=[1.5, np.nan, 2.5]))
    yield "prediction: own rows", fits["arrays"].get_prediction(marginal=True)
    yield "link", bcm.BoxCoxOdds(-0.5)
    for name in ("box-cox", "no groups", "bcn", "stateful", "poisson, gq", "odds", "published, gq"):
        fits[name].remove_data()
        yield f"removed: {name}", fits[name]
    newer = [
        "sigma formula",
        "ar1, dates",
        "ar1, rows",
        "unstructured",
        "nested",
        "fixed effects",
        "mundlak",
    ]
    for name in ("smooth", "normal slopes", "classes", "limited", "repeated", *newer):
        fits[name].remove_data()
        yield f"removed: {name}", fits[name]
    yield "removed: model", fits["odds"].model
    yield "removed: profile", fits["odds"].profile
    for name, fit in powers(data):
        yield f"power: {name}", fit
        if name in ("formula", "several", "groups", "bcn", "crossed"):
            yield f"power profile: {name}", fit.profile["w"] if name == "several" else fit.profile
            fit.remove_data()
            yield f"power removed: {name}", fit
    for name, zone in ZONES.items():
        dates = pd.date_range("2020-03-01", periods=len(data), tz=zone)
        dated = data.assign(g=dates[data.g], f=dates[data.g % 2]).set_axis(dates)
        yield f"zone: {name}", bcm.boxcoxmix("y ~ x + C(f)", dated, groups="g", lmbda=0).fit()


def main(path):
    data, saved = panel(), {}
    new = data.iloc[[0, 5, 9]].assign(g=[0, 1, 99]).reset_index(drop=True)
    for name, r in objects(data, new):
        saved[name] = pickle.dumps(r, protocol=4), {}
        for expression in FIGURES[type(r)].split():
            try:
                saved[name][1][expression] = figure(expression, r, new)
            except (AttributeError, ValueError):  # not a figure that this object has
                continue
    # The file holds no class of pandas, so its dates are the standard library's.
    rows = new.to_dict("list") | {"date": [date.to_pydatetime() for date in new.date]}
    contents = {"python": sys.version_info[:2], "new": rows, "objects": saved}
    with path.open("xb") as file:  # never over an old one: it stands for users' files
        file.write(gzip.compress(pickle.dumps(contents, protocol=4), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    current = Path(__file__).with_name(f"format_{bcm._saving.FORMAT}.pickle.gz")
    main(Path(sys.argv[1]) if sys.argv[1:] else current)
