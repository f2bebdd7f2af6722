"""Held-out log score and RMSE on real data, beside the usual statsmodels models.

Usage: python benchmarks/held_out.py [--smoke] [--only NAME ...] [--seed N]

Every row is predicted once, by five-fold cross-validation. A group's rows are spread over the
folds, so its other rows are known. Only a full run at seed 0 writes results/held_out.csv.
"""

import argparse
import io
import shutil
import subprocess
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import statsmodels_boxcoxmix as bcm

FOLDS = 5
RESULTS = Path(__file__).parent / "results" / "held_out.csv"
OURS = "BoxCoxMix"


class Case(NamedTuple):
    y: str
    terms: str
    kind: str = "positive"  # or "counts", or "zeros" for a positive response with zeros
    groups: str | None = None
    slope: str | None = None  # time, in a study of growth
    package: str | None = None  # of R, for a data set that is not shipped

    @property
    def formula(self) -> str:
        return f"{self.y} ~ {self.terms}"


WAGE = "experience + I(experience**2) + education + ethnicity + smsa"
CASES = {
    "oxboys": Case("height", "age", groups="boy", slope="age"),
    "chickweight": Case("weight", "Time + C(Diet)", groups="Chick", slope="Time"),
    "epil": Case("y", "lbase * trt + lage + V4", "counts", groups="subject"),
    "PSID7682": Case("wage", f"{WAGE} + gender + union + C(year)", groups="id", package="AER"),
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

# For each held-out row: the predicted mean, and the log of its density or probability.
Forecast = tuple[Any, Any]
Model = Callable[[Case, pd.DataFrame, pd.DataFrame], Forecast]


def recommended(case: Case) -> dict[str, Any]:
    """The one rule: it reads the kind of response and the design, and never the values."""
    options: dict[str, Any] = {"k_mass": "auto"}
    options |= {"positive": {}, "counts": {"resolution": 1}, "zeros": {"hurdle": True}}[case.kind]
    if case.groups:
        options |= {"groups": case.groups, "mixing": "smooth"}
    return options | ({"re_formula": f"~ {case.slope}"} if case.slope else {})


def ours(case: Case, train: pd.DataFrame, test: pd.DataFrame) -> Forecast:
    """A row's score is what it adds to its group's log-likelihood, at the trained parameters."""
    res = bcm.boxcoxmix(case.formula, train, **recommended(case)).fit()
    options = recommended(case) | {"k_mass": res.k_mass}

    def with_rows(rows: pd.DataFrame) -> np.ndarray:
        model = bcm.boxcoxmix(case.formula, pd.concat([train, rows]), **options)
        return model.loglikeobs(res.params)

    if not case.groups:
        return res.predict(test), with_rows(test)[len(train) :]
    score, before = pd.Series(np.nan, test.index), res.model.loglikeobs(res.params)
    for _, rows in test.groupby(test.groupby(case.groups).cumcount()):  # one of each group
        gains = pd.Series(with_rows(rows) - before, res.posterior.index)
        score[rows.index] = gains[rows[case.groups]].to_numpy()
    return res.predict(test), score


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


def ols(case: Case, train: pd.DataFrame, test: pd.DataFrame, logged: bool) -> Forecast:
    fit = smf.ols(f"{response(case, logged)} ~ {case.terms}", train).fit()
    mean = centre = fit.predict(test)
    if logged:  # Duan's smearing
        mean = np.exp(centre) * np.exp(fit.resid).mean() - (case.kind == "counts")
    return mean, normal_score(case, test[case.y], centre, np.sqrt(fit.scale), logged)


def mixedlm(case: Case, train: pd.DataFrame, test: pd.DataFrame, logged: bool) -> Forecast:
    """Each group's effects are integrated over their posterior."""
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


def gamma(case: Case, train: pd.DataFrame, test: pd.DataFrame) -> Forecast:
    fit = smf.glm(case.formula, train, family=sm.families.Gamma(sm.families.links.Log())).fit()
    mean, shape = fit.predict(test), stats.gamma.fit(train[case.y] / fit.mu, floc=0)[0]
    return mean, stats.gamma.logpdf(test[case.y], shape, scale=mean / shape)


def negative_binomial(case: Case, train: pd.DataFrame, test: pd.DataFrame) -> Forecast:
    fit = smf.negativebinomial(case.formula, train).fit(disp=0, maxiter=500)
    mean, alpha = fit.predict(test), fit.params["alpha"]
    return mean, stats.nbinom.logpmf(test[case.y], 1 / alpha, 1 / (1 + alpha * mean))


def two_part(positive: Model, case: Case, train: pd.DataFrame, test: pd.DataFrame) -> Forecast:
    """A logit for the zeros, which a log or a gamma cannot take."""
    passed = train[case.y] > 0
    logit = smf.logit(f"passed ~ {case.terms}", train.assign(passed=passed * 1)).fit(disp=0)
    chance, (mean, score) = logit.predict(test), positive(case, train[passed], test)
    return chance * mean, np.where(test[case.y] > 0, np.log(chance) + score, np.log1p(-chance))


def in_r(script: str, data: pd.DataFrame | None = None) -> pd.DataFrame:
    """The table that a script makes of ``data``."""
    reading = "" if data is None else "data <- read.csv(file('stdin')); "
    command = ["Rscript", "-e", f"{reading}write.csv({{{script}}}, row.names = FALSE)"]
    text = None if data is None else data.to_csv(index=False)
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout))


def r_has(package: str) -> bool:
    script = f"data.frame(found = nzchar(system.file(package = '{package}')))"
    return shutil.which("Rscript") is not None and bool(in_r(script)["found"].item())


def lmer(case: Case, train: pd.DataFrame, test: pd.DataFrame, logged: bool) -> Forecast:
    """lme4 gives no predictive distribution, and so has no log score."""
    left, right = f"log({case.y})" if logged else case.y, case.terms.replace("C(", "factor(")
    script = f"""
        fit <- lme4::lmer({left} ~ {right} + ({case.slope} | {case.groups}), data[data$held == 0, ])
        centre <- predict(fit, data[data$held == 1, ])
        data.frame(mean = {"exp(centre) * mean(exp(resid(fit)))" if logged else "centre"})
    """
    return in_r(script, pd.concat([train.assign(held=0), test.assign(held=1)]))["mean"], np.nan


def models(case: Case, with_lme4: bool) -> dict[str, Model]:
    positive: dict[str, Model] = {"log-OLS": partial(ols, logged=True)}
    positive |= {"NB GLM": negative_binomial} if case.kind == "counts" else {"Gamma GLM": gamma}
    if case.kind == "zeros":
        positive = {name: partial(two_part, model) for name, model in positive.items()}
    found = {OURS: ours, "OLS": partial(ols, logged=False), **positive}
    mixed = {"MixedLM": mixedlm} if case.groups else {}
    for name, model in (mixed | ({"lme4": lmer} if case.slope and with_lme4 else {})).items():
        found |= {name: partial(model, logged=False), f"log-{name}": partial(model, logged=True)}
    return found


def folds_of(case: Case, data: pd.DataFrame, seed: int) -> np.ndarray:
    """Deal out the rows at random, one group after another."""
    keys = [np.random.default_rng(seed).random(len(data))]
    order = np.lexsort(keys + ([data[case.groups]] if case.groups else []))
    return np.argsort(order) % FOLDS


def scored(name: str, data: pd.DataFrame, seed: int, n_folds: int, with_lme4: bool) -> pd.DataFrame:
    case, rows, scores = CASES[name], [], {}
    folds = folds_of(case, data, seed)
    held = pd.concat([data[folds == fold] for fold in range(n_folds)])
    units = held[case.groups].to_numpy() if case.groups else np.arange(len(held))
    for label, model in models(case, with_lme4).items():
        parts = [model(case, data[folds != k], data[folds == k]) for k in range(n_folds)]
        mean, scores[label] = np.hstack([np.broadcast_arrays(*part) for part in parts])
        gaps = scores[label] - scores[OURS]
        spread = np.sqrt(np.sum(pd.Series(gaps - gaps.mean()).groupby(units).sum() ** 2))
        rows.append(
            {"data": name, "model": label, "rows": len(held), "log_score": scores[label].mean()}
            | {"se_of_gap": np.nan if np.isnan(gaps).any() else spread / len(held)}
            | {"rmse": np.sqrt(np.mean((held[case.y] - mean) ** 2))}
            | {"mean_ratio": mean.mean() / held[case.y].mean()}
        )
    return pd.DataFrame(rows)


def targets(table: pd.DataFrame) -> list[tuple[str, float, float]]:
    """Each target whose models were run: its name, our excess, and the most that is allowed."""
    table, found = table.set_index(["data", "model"]).sort_index(), []

    def add(data: str, column: str, peers: list[str], name: str, most: float) -> None:
        if all((data, peer) in table.index for peer in peers):
            values = table.loc[data, column].abs()
            found.append((f"{data}: {name}", values[OURS] / values[peers].min() - 1, most))

    if "psid1976" in table.index:
        miss = abs(table.loc[("psid1976", OURS), "mean_ratio"] - 1)
        found.append(("psid1976: mean off the truth", miss, 0.1))
    add("psid1976", "rmse", ["OLS"], "RMSE above OLS's", 0.02)
    add("NMES1988", "log_score", ["NB GLM"], "log score below the negative binomial's", 0.01)
    add("chickweight", "rmse", ["lme4", "log-lme4"], "RMSE above lme4's better scale", 0.02)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="one fold of the shipped data, no R")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0, help="of the folds")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    available = {package: not options.smoke and r_has(package) for package in ("AER", "lme4")}
    if not available["lme4"]:
        print("Skipping lme4, which needs Rscript and a full run.")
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
            scored(name, data, options.seed, 1 if options.smoke else FOLDS, available["lme4"])
        )
        print(f"Scored {name}.", flush=True)
    if not tables:
        return
    table = pd.concat(tables)
    print(table.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
    for name, excess, most in [] if options.smoke else targets(table):
        print(f"{name}: {excess:.2%}, at most {most:.0%}: {'met' if excess <= most else 'MISSED'}")
    if len(tables) == len(CASES) and all(available.values()) and not options.seed:
        RESULTS.parent.mkdir(exist_ok=True)
        table.to_csv(RESULTS, index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
