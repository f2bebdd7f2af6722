"""Held-out log score and RMSE on real data, beside statsmodels' usual models and nlme.

Usage: python benchmarks/held_out.py [--smoke] [--only NAME ...] [--seed N]

Every row is predicted once, by five-fold cross-validation. A group's rows are spread over the
folds, so its other rows are known. Only a full run at seed 0 writes results/held_out.csv.
"""

import argparse
import io
import re
import shutil
import subprocess
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_boxcoxmix as bcm

FOLDS = 5
RESULTS = Path(__file__).parent / "results" / "held_out.csv"
OURS, CURED = "BoxCoxMix", "BoxCoxMix, cured"


class Case(NamedTuple):
    y: str
    terms: str
    kind: str = "positive"  # or "counts", or "zeros" for a positive response with zeros
    groups: str | None = None
    time: str | None = None
    growth: bool = False  # whether each group has its own slope in time
    package: str | None = None  # of R, for a data set that is not shipped

    @property
    def formula(self) -> str:
        return f"{self.y} ~ {self.terms}"

    @property
    def slope(self) -> str | None:
        return self.time if self.growth else None


WAGE = "experience + I(experience**2) + education + ethnicity + smsa"
CASES = {
    "oxboys": Case("height", "age", groups="boy", time="age", growth=True),
    "chickweight": Case("weight", "Time + C(Diet)", groups="Chick", time="Time", growth=True),
    "epil": Case("y", "lbase * trt + lage + V4", "counts", groups="subject"),
    "PSID7682": Case(
        "wage", f"{WAGE} + gender + union + C(year)", groups="id", time="year", package="AER"
    ),
    "psid1976": Case("hours", "youngkids + oldkids + age + education + experience", "zeros"),
    "NMES1988": Case(
        "visits",
        "hospital + health + chronic + gender + school + insurance",
        "counts",
        package="AER",
    ),
    "CPS1988": Case("wage", f"{WAGE} + region + parttime", package="AER"),
    "HousePrices": Case(
        "price",
        "lotsize + bedrooms + bathrooms + stories + driveway + recreation + fullbase + gasheat"
        " + aircon + garage + prefer",
        package="AER",
    ),
}


@dataclass(frozen=True, eq=False)
class Fold:
    case: Case
    train: pd.DataFrame
    test: pd.DataFrame
    whole: "Fold | None" = None  # set if these are only the positive rows of another fold

    @property
    def parts(self) -> tuple[Case, pd.DataFrame, pd.DataFrame]:
        return self.case, self.train, self.test


# For each held-out row: the predicted mean, and the log of its density or probability.
Forecast = tuple[Any, Any]
Model = Callable[[Fold], Forecast]


def recommended(case: Case) -> dict[str, Any]:
    """The one rule: it reads the kind of response and the design, and never the values."""
    options: dict[str, Any] = {"k_mass": "auto"}
    options |= {"positive": {}, "counts": {"resolution": 1}, "zeros": {"hurdle": True}}[case.kind]
    if case.groups:
        options |= {"groups": case.groups, "mixing": "smooth"}
    return options | ({"re_formula": f"~ {case.slope}"} if case.slope else {})


@cache
def first_fit(fold: Fold) -> Any:
    return bcm.boxcoxmix(fold.case.formula, fold.train, **recommended(fold.case)).fit()


@cache
def cured_fit(fold: Fold) -> tuple[Any, dict[str, str]]:
    """Add AR(1) errors and a σ formula, each once, if the training rows' checks ask for them."""
    case, res, cures = fold.case, first_fit(fold), {}
    while True:
        checks, asked = res.check_assumptions().table, {}
        if checks.matters["serial"] and case.time:
            asked |= {"correlation": "ar1", "time": case.time}
        named = re.search("sigma_formula='(.*?)'", checks.cure["heteroskedastic"])
        if checks.matters["heteroskedastic"] and named:
            asked["sigma_formula"] = named[1]
        if asked.keys() <= cures.keys():
            return res, cures
        cures |= asked
        res = bcm.boxcoxmix(case.formula, fold.train, **recommended(case), **cures).fit()


def ours(fold: Fold, cured: bool) -> Forecast:
    res = cured_fit(fold)[0] if cured else first_fit(fold)
    return res.predict(fold.test), res.logpdf(fold.test)


def normal_score(case: Case, y: pd.Series, centre: Any, spread: Any, logged: bool) -> Any:
    """A count stands for its interval, and 0 for all that lies below."""
    if case.kind == "counts":
        low, high = (
            ((np.log1p(y + half) if logged else y + half) - centre) / spread for half in (-0.5, 0.5)
        )
        low = np.where(y > 0, low, -np.inf)
        near, far = np.where(low > 0, (-low, -high), (high, low))
        near, far = stats.norm.logcdf(near), stats.norm.logcdf(far)
        return near + np.log(-np.expm1(far - near))
    if logged:
        return stats.norm.logpdf(np.log(y), centre, spread) - np.log(y)
    law = stats.norm(centre, spread)
    return np.where(y > 0, law.logpdf(y), law.logcdf(0))


def response(case: Case, logged: bool) -> str:
    return f"np.{'log1p' if case.kind == 'counts' else 'log'}({case.y})" if logged else case.y


def ols(fold: Fold, logged: bool) -> Forecast:
    case, train, test = fold.parts
    fit = smf.ols(f"{response(case, logged)} ~ {case.terms}", train).fit()
    mean = centre = fit.predict(test)
    if logged:  # Duan's smearing
        mean = np.exp(centre) * np.exp(fit.resid).mean() - (case.kind == "counts")
    return mean, normal_score(case, test[case.y], centre, np.sqrt(fit.scale), logged)


def mixedlm(fold: Fold, logged: bool) -> Forecast:
    """Each group's effects are integrated over their posterior."""
    case, train, test = fold.parts
    formula, random = f"{response(case, logged)} ~ {case.terms}", f"~ {case.slope or 1}"
    model = smf.mixedlm(formula, train, groups=case.groups, re_formula=random)
    fit = model.fit(method=["bfgs", "powell"])
    z = np.column_stack([np.ones(len(test)), *([test[case.slope]] if case.slope else [])])
    effects, covariances = (
        np.array([by_group[group] for group in test[case.groups]])
        for by_group in (fit.random_effects, fit.random_effects_cov)
    )
    mean = centre = fit.predict(test) + (z * effects).sum(1)
    variance = fit.scale + np.einsum("ni,nij,nj->n", z, covariances, z)
    if logged:
        mean = np.exp(centre + variance / 2) - (case.kind == "counts")
    return mean, normal_score(case, test[case.y], centre, np.sqrt(variance), logged)


def gamma(fold: Fold) -> Forecast:
    case, train, test = fold.parts
    fit = smf.glm(case.formula, train, family=sm.families.Gamma(sm.families.links.Log())).fit()
    mean, shape = fit.predict(test), stats.gamma.fit(train[case.y] / fit.mu, floc=0)[0]
    return mean, stats.gamma.logpdf(test[case.y], shape, scale=mean / shape)


def negative_binomial(fold: Fold) -> Forecast:
    case, train, test = fold.parts
    fit = smf.negativebinomial(case.formula, train).fit(disp=0, maxiter=500)
    mean, alpha = fit.predict(test), fit.params["alpha"]
    return mean, stats.nbinom.logpmf(test[case.y], 1 / alpha, 1 / (1 + alpha * mean))


def two_part(positive: Model, fold: Fold) -> Forecast:
    """A logit for the zeros, which a log or a gamma cannot take."""
    case, train, test = fold.parts
    passed = train[case.y] > 0
    logit = smf.logit(f"passed ~ {case.terms}", train.assign(passed=passed * 1)).fit(disp=0)
    chance, (mean, score) = logit.predict(test), positive(Fold(case, train[passed], test, fold))
    return chance * mean, np.where(test[case.y] > 0, np.log(chance) + score, np.log1p(-chance))


def in_r(script: str, data: pd.DataFrame | None = None) -> pd.DataFrame:
    """The table that a script makes of ``data``."""
    reading = "" if data is None else "data <- read.csv(file('stdin')); "
    command = ["Rscript", "-e", f"{reading}write.csv({{{script}}}, row.names = FALSE)"]
    text = None if data is None else data.to_csv(index=False)
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"R failed: {done.stderr}")
    return pd.read_csv(io.StringIO(done.stdout))


def r_has(package: str) -> bool:
    script = f"data.frame(found = nzchar(system.file(package = '{package}')))"
    return shutil.which("Rscript") is not None and bool(in_r(script)["found"].item())


def _design(terms: str, rows: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """A formula's columns without the intercept, under names that R can read."""
    columns = patsy.dmatrix(terms, rows, return_type="dataframe").iloc[:, 1:]
    return columns.set_axis([f"{prefix}{j}" for j in range(columns.shape[1])], axis=1)


def _nlme_estimates(case: Case, table: pd.DataFrame, serial: bool) -> np.ndarray:
    """The coefficients, σ, the slopes of log σ, ρ and the random effects' covariance."""
    arguments = [f"t ~ {' + '.join(table.filter(regex='^x'))}", "data"]
    if case.groups:
        arguments.append(f"random = ~ {'z' if case.slope else 1} | g")
        arguments.append("control = lmeControl(msMaxIter = 200, returnObject = TRUE)")
    if serial:
        arguments.append("correlation = corCAR1(0.5, form = ~ time | g)")
    if each := [f"varExp(form = ~ {name})" for name in table.filter(regex="^s")]:
        arguments.append(
            f"weights = varComb({', '.join(each)})" if each[1:] else f"weights = {each[0]}"
        )
    fit, coef, cov_re = ("lme", "fixef", "getVarCov(fit)") if case.groups else ("gls", "coef", "0")
    script = f"""
        library(nlme); fit <- {fit}({", ".join(arguments)})
        part <- function(name) {{
            own <- fit$modelStruct[[name]]; if (!is.null(own)) coef(own, unconstrained = FALSE) }}
        rho <- c(part("corStruct"), 0)[1]
        data.frame(value = c({coef}(fit), fit$sigma, part("varStruct"), rho, {cov_re}))
    """
    return in_r(script, table)["value"].to_numpy()


def nlme(fold: Fold, logged: bool) -> Forecast:
    """``lme`` or ``gls`` by REML, with our random effects and the cures that our checks asked for.

    nlme's own predictions ignore the errors' correlation and have no variance. So these are the
    exact normal distribution of a row given its group's training rows, at nlme's estimates.
    """
    (case, train, test), cures = fold.parts, cured_fit(fold.whole or fold)[1]
    rows, n = pd.concat([train, test], ignore_index=True), len(train)
    x, s = _design(case.terms, rows, "x"), _design(cures.get("sigma_formula", "1"), rows, "s")
    s = (s - s.mean()) / s.std()
    t = patsy.dmatrix(f"0 + {response(case, logged)}", train)[:, 0]
    z = np.column_stack([np.ones(len(rows)), *([rows[case.slope]] if case.slope else [])])
    groups = pd.factorize(rows[case.groups])[0] if case.groups else np.arange(len(rows))
    time = np.zeros(len(rows))
    if case.time:  # nlme needs a group's successive times to be about 1 apart, or more
        time = rows[case.time] - rows[case.time].min()
        time = (time / time.sort_values().groupby(rows[case.groups]).diff().median()).to_numpy()
    table = x.join(s).assign(g=groups, time=time, z=z[:, -1])[:n].assign(t=t)
    values = _nlme_estimates(case, table, "correlation" in cures)
    ends = np.cumsum([x.shape[1] + 1, 1, s.shape[1], 1])
    coef, sigma, by_log_sigma, rho, cov_re = np.split(values, ends)

    centre = coef[0] + x.to_numpy() @ coef[1:]
    spread = sigma * np.exp(s.to_numpy() @ by_log_sigma)
    variance = spread**2
    for own in pd.Series(groups).groupby(groups).indices.values() if case.groups else []:
        seen, held = own < n, own >= n
        joint = np.outer(spread[own], spread[own]) * rho ** np.abs(time[own, None] - time[own])
        joint += z[own] @ cov_re.reshape(z.shape[1], -1) @ z[own].T
        gain = np.linalg.solve(joint[seen][:, seen], joint[seen][:, held]).T
        centre[own[held]] += gain @ (t[own[seen]] - centre[own[seen]])
        variance[own[held]] = np.diag(joint[held][:, held] - gain @ joint[seen][:, held])
    centre, variance = centre[n:], variance[n:]
    mean = np.exp(centre + variance / 2) - (case.kind == "counts") if logged else centre
    return mean, normal_score(case, test[case.y], centre, np.sqrt(variance), logged)


def models(case: Case, cured: bool, with_nlme: bool) -> dict[str, Model]:
    """``cured`` says whether the checks asked for a cure in any fold."""
    found: dict[str, Model] = {OURS: partial(ours, cured=False)}
    found |= {CURED: partial(ours, cured=True)} if cured else {}
    peers = {"OLS": ols} | ({"MixedLM": mixedlm} if case.groups else {})
    for name, model in (peers | ({"nlme": nlme} if cured and with_nlme else {})).items():
        found |= {name: partial(model, logged=False), f"log-{name}": partial(model, logged=True)}
    found["GLM"] = negative_binomial if case.kind == "counts" else gamma
    for name in found if case.kind == "zeros" else []:
        if name.startswith(("log-", "GLM")):
            found[name] = partial(two_part, found[name])
    return found


def folds_of(case: Case, data: pd.DataFrame, seed: int) -> np.ndarray:
    """Deal out the rows at random, one group after another."""
    keys = [np.random.default_rng(seed).random(len(data))]
    order = np.lexsort(keys + ([data[case.groups]] if case.groups else []))
    return np.argsort(order) % FOLDS


def scored(name: str, data: pd.DataFrame, seed: int, n_folds: int, with_nlme: bool) -> pd.DataFrame:
    case, rows, scores = CASES[name], [], {}
    places = folds_of(case, data, seed)
    folds = [Fold(case, data[places != k], data[places == k]) for k in range(n_folds)]
    held = pd.concat([fold.test for fold in folds])
    units = held[case.groups].to_numpy() if case.groups else np.arange(len(held))
    cures = [cured_fit(fold)[1] for fold in folds]
    for own in cures:
        print(f"{name}: the checks ask for {own or 'no cure'}.", flush=True)
    for label, model in models(case, any(cures), with_nlme).items():
        mean, scores[label] = np.hstack([np.array(model(fold)) for fold in folds])
        rows.append(
            {"data": name, "model": label, "rows": len(held), "log_score": scores[label].mean()}
            | {"rmse": np.sqrt(np.mean((held[case.y] - mean) ** 2))}
            | {"mean_ratio": mean.mean() / held[case.y].mean()}
        )
    table = pd.DataFrame(rows)
    # The standard error of each model's gap in log score from our last fit, clustered by group.
    gaps = pd.DataFrame(scores).sub(scores[CURED if any(cures) else OURS], axis=0)
    sums = (gaps - gaps.mean()).groupby(units).sum()
    table.insert(4, "se_of_gap", np.sqrt((sums**2).sum().to_numpy()) / len(held))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="one fold of the shipped data, no R")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0, help="of the folds")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    available = {package: not options.smoke and r_has(package) for package in ("AER", "nlme")}
    if not available["nlme"]:
        print("Skipping nlme, which needs Rscript and a full run.")
    tables = []
    for name in options.only:
        if (package := CASES[name].package) is None:
            data = bcm.datasets.load(name)
        elif available[package]:
            data = in_r(f"data({name}, package = '{package}'); {name}")
        else:
            print(f"Skipping {name}, which needs Rscript, R's {package} and a full run.")
            continue
        tables.append(
            scored(name, data, options.seed, 1 if options.smoke else FOLDS, available["nlme"])
        )
    if not tables:
        return
    table = pd.concat(tables)
    print(table.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
    if len(tables) == len(CASES) and all(available.values()) and not options.seed:
        RESULTS.parent.mkdir(exist_ok=True)
        table.to_csv(RESULTS, index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
