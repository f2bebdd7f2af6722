"""CPU time and peak memory, as ratios to peers run on the same data in the same run.

Usage: OMP_NUM_THREADS=1 python benchmarks/speed.py [case ...]

The rows of the cases that are run replace their own in results/speed.csv.
"""

import functools
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt
from scipy import special

import statsmodels_boxcoxmix as bcm

HERE = Path(__file__).resolve().parent
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
REAL = {
    "CPS1988": "wage ~ experience + I(experience**2) + education + ethnicity + smsa + region"
    " + parttime",
    "HousePrices": "price ~ lotsize + bedrooms + bathrooms + stories + driveway + recreation"
    " + fullbase + gasheat + aircon + garage + prefer",
}
OXBOYS = bcm.datasets.load("oxboys")
POISSON = sm.families.Poisson()


class Measure(NamedTuple):
    seconds: float
    llf: float
    megabytes: float = np.nan


class Row(NamedTuple):
    work: str
    own: Measure
    peer_name: str
    peer: Measure
    most_time: float = np.nan
    most_memory: float = np.nan


class MissingError(Exception):
    """A peer or a data set is not on this machine."""


def cpu_seconds() -> float:
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def timed(work: Callable[[], float]) -> Measure:
    start = cpu_seconds()
    llf = work()
    return Measure(cpu_seconds() - start, llf)


def peak_megabytes(work: Callable[[], float]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(work: Callable[[], float], memory: bool = True) -> Measure:
    """The best of up to seven timings, begun within three seconds; memory from a traced run."""
    runs: list[Measure] = []
    while len(runs) < 7 and sum(run.seconds for run in runs) < 3:
        runs.append(timed(work))
    return min(runs)._replace(megabytes=peak_megabytes(work) if memory else np.nan)


def in_turn(*works: Callable[[], float], rounds: int = 7) -> list[Measure]:
    """The same by turns, so that a change in the machine's speed falls on each alike."""
    runs = zip(*([timed(work) for work in works] for _ in range(rounds)), strict=True)
    pairs = zip(runs, works, strict=True)
    return [min(own)._replace(megabytes=peak_megabytes(work)) for own, work in pairs]


def rscript(*arguments: Any) -> str:
    if shutil.which("Rscript") is None:
        raise MissingError("Rscript")
    output = subprocess.run(["Rscript", *arguments], capture_output=True, text=True, check=True)
    if output.stdout.startswith("missing"):
        raise MissingError(output.stdout.split()[1])
    return output.stdout


def optional(peer: Callable[..., Measure]) -> Callable[..., Measure]:
    def measured(*arguments: Any) -> Measure:
        try:
            return peer(*arguments)
        except MissingError as error:
            print(f"A peer is skipped: {error} is missing.", file=sys.stderr)
            return Measure(np.nan, np.nan)

    return measured


@optional
def in_r(case: str, data: pd.DataFrame) -> Measure:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        return Measure(*map(float, rscript(HERE / "peers.R", case, path).split()))


@functools.cache
def real_data(name: str, package: str = "AER") -> pd.DataFrame:
    check = f'if (system.file(package = "{package}") == "") {{ cat("missing {package}"); quit() }}'
    write = f'data({name}, package = "{package}"); write.csv({name}, row.names = FALSE)'
    return pd.read_csv(io.StringIO(rscript("-e", f"{check}; {write}")))


def simulated(rows: int, size: int, kind: str = "plain", normal: bool = False) -> pd.DataFrame:
    """Groups of ``size`` rows with σ = 1, whose intercepts are gamma(2) or else ``normal``."""
    rng = np.random.default_rng(0)
    x, place = rng.normal(size=(rows, 5)), rng.permutation(rows)
    g, t = np.divmod(place, size)
    z = rng.normal(2, 1, rows // size) if normal else rng.gamma(2, 1, rows // size)
    eta, error = x @ [0.5, -0.3, 0.2, 0.1, 0.4] + z[g], rng.normal(size=rows)
    if kind == "slopes":
        eta += x[:, 0] * 0.3 * rng.normal(size=len(z))[g]
    elif kind == "nested":  # each group has two halves
        eta += 0.7 * rng.normal(size=2 * len(z))[place // (size // 2)]
    elif kind == "unequal":
        error *= np.exp(0.3 * x[:, 0])
    elif kind == "serial":  # ρ = 0.6
        root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(size), range(size))))
        error = (error.reshape(-1, size) @ root.T)[g, t]
    y = (6 + 0.5 * (eta + error)) ** 2
    if kind in ("counts", "overdispersed"):
        y = rng.poisson(np.exp(0.5 * eta) * (1 if kind == "counts" else rng.gamma(4, 0.25, rows)))
    elif kind == "zeros":  # about three in ten
        y *= rng.logistic(size=rows) < 0.4 * eta + 0.2
    y = {"floored": np.maximum(y, 42), "rounded": np.round(y)}.get(kind, y)
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"])
    data = data.assign(y=y, g=g, t=t, half=place // max(size // 2, 1))
    return data.assign(w=(z + 3 * rng.normal(size=len(z)))[g], count=rng.integers(1, 4, rows))


def at_true_lmbda(data: pd.DataFrame) -> pd.DataFrame:
    """For a peer with no λ: the root of y, scaled so that the Jacobian is 1."""
    return data.assign(y=2 * np.exp(np.log(data.y).mean() / 2) * np.sqrt(data.y))


def fitted(build: Callable, formula: str, data: pd.DataFrame, **options: object) -> float:
    res = build(formula, data, **options).fit()
    assert np.isfinite(res.bse["x1"])
    return res.llf


def with_errors(build: Callable, formula: str, data: pd.DataFrame, **options: object) -> Measure:
    return measure(functools.partial(fitted, build, formula, data, **options))


def to_summary(model: Any, **options: object) -> Any:
    res = model.fit(**options)
    str(res.summary())
    return res


def summarizing(
    build: Callable, formula: str, data: pd.DataFrame, **options: object
) -> Callable[[], float]:
    return lambda: to_summary(build(formula, data, **options)).llf


def summarized(build: Callable, formula: str, data: pd.DataFrame, **options: object) -> Measure:
    return measure(summarizing(build, formula, data, **options))


def oxboys() -> Iterator[Row]:
    arguments, grid = ("height ~ age", OXBOYS), in_r("flexmix_grid", OXBOYS)
    own = summarized(bcm.boxcoxmix, *arguments, groups="boy", k_mass=8)
    yield Row("oxboys, K = 8, to summary", own, "flexmix grid", grid, 1 / 50)
    own = measure(lambda: bcm.boxcoxmix(*arguments, groups="boy").select_k(10).fits[8].llf)
    yield Row("oxboys, select_k(10)", own, "flexmix grid", grid, 1 / 5)


def analysis() -> Iterator[Row]:
    wages, houses = ((formula, real_data(name)) for name, formula in REAL.items())

    def work() -> float:
        res = bcm.boxcoxmix(*wages, k_mass=4).fit()
        str(res.summary())
        res.get_margeff().summary_frame()
        res.get_prediction().summary_frame()
        plt.close(res.plot_diagnostics())
        return res.llf

    ols = summarized(smf.ols, *wages)
    yield Row("CPS1988, a whole analysis", measure(work), "smf.ols", ols, 15)
    yield Row("CPS1988, to summary", summarized(bcm.boxcoxmix, *wages, k_mass=4), "smf.ols", ols)
    own = summarized(bcm.boxcoxmix, *houses, k_mass="auto")
    yield Row("HousePrices, K chosen, to summary", own, "smf.ols", summarized(smf.ols, *houses), 50)


def selection() -> Iterator[Row]:
    def work(name: str) -> float:
        return bcm.boxcoxmix(REAL[name], real_data(name)).select_k().best.llf

    for name, formula in REAL.items():
        own = measure(functools.partial(work, name), memory=False)
        yield Row(
            f"{name}, select_k()", own, "smf.ols", summarized(smf.ols, formula, real_data(name))
        )


def means() -> Iterator[Row]:
    data, fits = real_data("CPS1988"), []

    def fit() -> float:
        fits[:] = [bcm.boxcoxmix(REAL["CPS1988"], data, k_mass=4).fit()]
        assert np.isfinite(fits[0].bse["education"])
        return fits[0].llf

    def table() -> float:
        grid = {"education": [8, 10, 12, 14, 16], "region": sorted(set(data.region))}
        assert len(fits[0].get_means(at=grid).summary_frame()) == 20
        return fits[0].llf

    peer, own = in_turn(fit, table, rounds=3)
    yield Row("CPS1988, get_means of 20 cells", own, "the fit", peer, 2)


def recommended() -> Iterator[Row]:
    """``mixing="smooth"`` with K chosen, to the summary."""
    for rows, most in [(100_000, 30), (1_000_000, 15)]:
        data = simulated(rows, 10)
        smooth = summarizing(bcm.boxcoxmix, FORMULA, data, groups="g", mixing="smooth")
        own, ols = in_turn(smooth, summarizing(smf.ols, FORMULA, data), rounds=5)
        yield Row(f"Smooth, K chosen, {rows:,} rows", own, "smf.ols", ols, most, 3)

    rng, data = np.random.default_rng(1), simulated(24_000, 10)
    data = data.assign(y=data.y * (rng.random(24_000) > 0.3), f=rng.integers(40, size=24_000))
    formula, fits = "y ~ x1 + x2 + C(f)", []

    def hurdle() -> float:
        model = bcm.boxcoxmix(formula, data, groups="g", mixing="smooth", hurdle=True)
        fits.append(to_summary(model))
        return fits[0].llf

    def effects() -> float:
        assert len(fits[0].get_margeff().summary_frame())
        return fits[0].llf

    work, ols = "Smooth hurdle, 40 levels, 24,000 rows", summarized(smf.ols, formula, data)
    yield Row(work, timed(hurdle), "smf.ols", ols, 75)
    yield Row(f"{work}: get_margeff", timed(effects), "smf.ols", ols)

    scores = "score ~ gender + age + gcsescore", real_data("Chem97", "mlmRev")
    options = {"groups": "school", "mixing": "smooth", "resolution": 2, "censored": (0, 10)}
    own = timed(lambda: to_summary(bcm.boxcoxmix(*scores, **options)).llf)
    ols = summarized(smf.ols, *scores)
    yield Row("Chem97, smooth, rounded and censored", own, "smf.ols", ols, 85)


def plots() -> Iterator[Row]:
    rng, data, fits = np.random.default_rng(1), simulated(240, 6, normal=True), []
    hits = rng.binomial(20, special.expit(0.1 * (data.y - 50)))
    data = data.assign(hits=hits, misses=20 - hits)

    def fit() -> float:
        model = bcm.boxcox_logitmix("hits + misses ~ x1", data, groups="g", mixing="normal")
        fits[:] = [to_summary(model)]
        return fits[0].llf

    def plot() -> float:
        plt.close(fits[0].plot_diagnostics())
        return fits[0].llf

    peer, own = in_turn(fit, plot, rounds=3)
    yield Row("plot_diagnostics of a logit, normal, 240 rows", own, "the fit to summary", peer)


def safeguards() -> Iterator[Row]:
    """What the default errors' jackknife and the checks of assumptions add to a summary."""
    data = simulated(1_000_000, 10)

    def normal(cov_type: str) -> float:  # which has no companion fits
        model = bcm.boxcoxmix(FORMULA, data, groups="g", mixing="normal")
        return to_summary(model, cov_type=cov_type).llf

    works = (functools.partial(normal, cov_type) for cov_type in ("auto", "conditional"))
    own, peer = in_turn(*works, rounds=3)
    yield Row("Normal, 1,000,000 rows, to summary", own, 'cov_type="conditional"', peer, 1.25)

    for mixing, rows in [("smooth", 100_000), ("normal", 1_000_000)]:
        data, start = simulated(rows, 10), cpu_seconds()
        res = bcm.boxcoxmix(FORMULA, data, groups="g", mixing=mixing).fit()
        assert np.isfinite(res.bse["x1"])
        checks = timed(lambda res=res: len(res.flags) * np.nan)  # the first reading runs them
        str(res.summary())
        rest = Measure(cpu_seconds() - start - checks.seconds, res.llf)
        yield Row(f"The checks, {mixing}, {rows:,} rows", checks, "the rest, to summary", rest, 0.3)


def large() -> Iterator[Row]:
    for name, size, options, limits in [
        ("grouped", 10, {"groups": "g", "k_mass": 4}, (4, 3)),
        ("ungrouped", 1, {"k_mass": 4}, (25, 4)),
    ]:
        fit = functools.partial(with_errors, bcm.boxcoxmix, FORMULA, **options)
        data, work = simulated(1_000_000, size), f"1,000,000 rows, {name}"
        own = fit(data)
        yield Row(work, own, "smf.ols", with_errors(smf.ols, FORMULA, data), *limits)
        yield Row(work, own, "a tenth of the rows", fit(simulated(100_000, size)), 12, 12)


@optional
def feols(data: pd.DataFrame) -> Measure:
    try:
        import pyfixest
    except ImportError:
        raise MissingError("pyfixest") from None

    def work(rows: pd.DataFrame) -> float:
        assert np.isfinite(pyfixest.feols(f"{FORMULA} | g", rows, vcov={"CRV1": "g"}).se()["x1"])
        return np.nan

    work(data[:100_000])  # the first call compiles
    return measure(functools.partial(work, data))


def fixed() -> Iterator[Row]:
    data = simulated(1_000_000, 10)
    own = with_errors(bcm.boxcoxmix, FORMULA, data, groups="g", mixing="fixed")
    yield Row("Fixed effects, 1,000,000 rows", own, "feols at one λ", feols(at_true_lmbda(data)), 2)


# The kind of data, the formula's random part, the keywords, and the peer with its target.
ERROR_MODELS: dict[str, tuple[str, str, dict[str, str], str, float]] = {
    "AR(1)": ("serial", "(1 | g)", {"correlation": "ar1", "time": "t"}, "lme_ar1", 1 / 5),
    "A σ formula": ("unequal", "(1 | g)", {"sigma_formula": "~ x1"}, "lme_varexp", 1 / 2),
    "Nested groups": ("nested", "(1 | g/half)", {}, "lmer_nested", 1 / 2),
}


def error_models() -> Iterator[Row]:
    for name, (kind, random, options, peer, most) in ERROR_MODELS.items():
        formula = f"{FORMULA} + {random}"
        fit = functools.partial(with_errors, bcm.boxcoxmix, formula, mixing="normal", **options)
        data = simulated(100_000, 10, kind, normal=True)
        own, theirs = fit(data), in_r(peer, at_true_lmbda(data))
        yield Row(f"{name}, 100,000 rows", own, f"{peer.split('_')[0]} at one λ", theirs, most)
        for size, smaller in [(10, "a tenth of the groups"), (100, "a tenth of each group")]:
            more = fit(simulated(1_000_000, size, kind, normal=True))
            yield Row(f"{name}, 1,000,000 rows in groups of {size}", more, smaller, own, 12, 12)


def wide() -> Iterator[Row]:
    formula, levels = FORMULA + " + C(f)", np.random.default_rng(1).integers(200, size=20_000)
    for name, size, groups, most in [("grouped", 10, "g", np.nan), ("ungrouped", 1, None, 13)]:
        data = simulated(20_000, size).assign(f=levels)
        own = functools.partial(fitted, bcm.boxcoxmix, formula, data, groups=groups, k_mass=4)
        ols = functools.partial(fitted, smf.ols, formula, data)
        mine, peer = in_turn(own, ols, rounds=1)
        yield Row(f"200 levels, 20,000 rows, {name}", mine, "smf.ols", peer, most)


def profile() -> Iterator[Row]:
    fits = []

    def fit(data: pd.DataFrame, groups: str | None) -> float:
        fits[:] = [bcm.boxcoxmix(FORMULA, data, groups=groups, k_mass=4).fit()]
        assert np.isfinite(fits[0].bse["x1"])
        return fits[0].llf

    def tabulate() -> float:
        assert len(fits[0].profile.table)
        fits[0].remove_data()
        return fits[0].llf

    for name, size, groups in [("grouped", 10, "g"), ("ungrouped", 1, None)]:
        peer, own = in_turn(
            functools.partial(fit, simulated(100_000, size), groups), tabulate, rounds=2
        )
        yield Row(
            f"profile.table and remove_data(), 100,000 rows, {name}", own, "the fit", peer, 15
        )


def slopes() -> Iterator[Row]:
    data, work = simulated(100_000, 10, "slopes", normal=True), "Normal slopes, 100,000 rows"
    own = with_errors(bcm.boxcoxmix, FORMULA + " + (x1 | g)", data, mixing="normal")
    root = at_true_lmbda(data)

    def mixed() -> float:
        return smf.mixedlm(FORMULA, root, groups="g", re_formula="~ x1").fit(reml=False).llf

    yield Row(work, own, "MixedLM at one λ", measure(mixed, memory=False), 1 / 20)
    yield Row(work, own, "lmer at one λ", in_r("lmer_slope", root), 1)


def poisson() -> Iterator[Row]:
    fit = functools.partial(with_errors, bcm.mixglm, FORMULA, family=POISSON, groups="g")
    data, work = simulated(100_000, 10, "counts"), "Poisson, K = 4, 100,000 rows"
    own = fit(data, k_mass=4)
    yield Row(work, own, "smf.glm", with_errors(smf.glm, FORMULA, data, family=POISSON), 20)
    yield Row(work, own, "flexmix", in_r("flexmix_poisson", data), 1 / 10)
    data, work = simulated(20_000, 10, "counts", normal=True), "Poisson, normal, 20,000 rows"
    yield Row(work, fit(data, mixing="normal"), "glmer, 25 nodes", in_r("glmer", data), 1 / 5)


def limited() -> Iterator[Row]:
    for name, kind, options, most in [
        ("Hurdle", "zeros", {"hurdle": True}, 125),
        ("Censored", "floored", {"censored": (42, None)}, 75),
    ]:
        for design, size, groups in [("grouped", 10, "g"), ("ungrouped", 1, None)]:
            data = simulated(100_000, size, kind)
            own = with_errors(bcm.boxcoxmix, FORMULA, data, groups=groups, k_mass=3, **options)
            ols = with_errors(smf.ols, FORMULA, data)
            yield Row(f"{name}, K = 3, 100,000 rows, {design}", own, "smf.ols", ols, most)


NEW_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "Normal": ("plain", {"mixing": "normal"}),
    "Normal slopes": ("slopes", {"mixing": "normal", "re_formula": "~ x1"}),
    "Smooth slopes": ("slopes", {"mixing": "smooth", "k_mass": 2, "re_formula": "~ x1"}),
    "Mass-point slopes": ("slopes", {"re_formula": "~ x1"}),
    "Separate variances": ("plain", {"variance": "separate"}),
    "Mass formula": ("plain", {"mass_formula": "~ w"}),
    "Frequency weights": ("plain", {"freq_weights": "count"}),
    "Hurdle": ("zeros", {"hurdle": True}),
    "Censored": ("floored", {"censored": (42, None)}),
    "Rounded": ("rounded", {"resolution": 1}),
    "Poisson, normal": ("counts", {"family": POISSON, "mixing": "normal"}),
    "Poisson, smooth": ("counts", {"family": POISSON, "mixing": "smooth", "k_mass": 2}),
    "Negative binomial": ("overdispersed", {"family": "negative-binomial"}),
}


def scaling() -> Iterator[Row]:
    for name, (kind, options) in NEW_MODELS.items():
        build = bcm.mixglm if "family" in options else bcm.boxcoxmix
        own, tenth = (
            with_errors(build, FORMULA, simulated(rows, 10, kind), groups="g", **options)
            for rows in (200_000, 20_000)
        )
        yield Row(f"{name}, 200,000 rows", own, "a tenth of the rows", tenth, 12, 12)


@optional
def gaussian_mixture(y: np.ndarray) -> Measure:
    try:
        from sklearn.mixture import GaussianMixture
    except ImportError:
        raise MissingError("scikit-learn") from None
    model = GaussianMixture(4, covariance_type="tied", n_init=10, random_state=0)
    return measure(lambda: model.fit(y[:, None]).score(y[:, None]) * len(y))


def mixture() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    y = rng.choice([10.0, 13, 16, 20], 100_000, p=[0.3, 0.3, 0.25, 0.15]) + rng.normal(size=100_000)
    own = measure(lambda: bcm.BoxCoxMix(y, k_mass=4, lmbda=1).fit().llf)
    yield Row("100,000 values, K = 4", own, "GaussianMixture", gaussian_mixture(y), 1)


def power() -> Iterator[Row]:
    mixed = smf.mixedlm("height ~ age", OXBOYS, groups="boy").fit(reml=False)
    own, car = measure(lambda: bcm.power_transform(mixed).llf), in_r("car_lmer", OXBOYS)
    yield Row("power_transform of a MixedLM", own, "car with lme4", car, 1 / 10)


def imports() -> Iterator[Row]:
    def load(modules: str) -> Measure:
        command = [sys.executable, "-c", f"import {modules}"]
        return measure(lambda: subprocess.run(command, check=True) and np.nan, memory=False)

    own = load("statsmodels.api, statsmodels_boxcoxmix")
    yield Row("import, with statsmodels.api", own, "statsmodels.api", load("statsmodels.api"))


CASES = {
    case.__name__: case
    for cases in (
        (recommended, oxboys, analysis, selection, means, plots, safeguards, large, wide, profile),
        (fixed, error_models),
        (slopes, poisson, limited, scaling, mixture, power, imports),
    )
    for case in cases
}


def record(case: str, row: Row) -> dict[str, Any]:
    own, peer = row.own, row.peer
    time_ratio, memory_ratio = own.seconds / peer.seconds, own.megabytes / peer.megabytes
    figures = {
        "seconds": own.seconds,
        "peer_seconds": peer.seconds,
        "time_ratio": time_ratio,
        "time_target": row.most_time,
        "megabytes": own.megabytes,
        "memory_ratio": memory_ratio,
        "memory_target": row.most_memory,
    }
    return (
        {"case": case, "work": row.work, "peer": row.peer_name}
        | {name: float(f"{value:.3g}") for name, value in figures.items()}
        | {"llf": round(own.llf, 2), "peer_llf": round(peer.llf, 2)}
        | {"missed": time_ratio > row.most_time or memory_ratio > row.most_memory}
    )


def save(case: str, table: pd.DataFrame) -> None:
    path = HERE / "results" / "speed.csv"
    path.parent.mkdir(exist_ok=True)
    if path.exists():
        old = pd.read_csv(path)
        table = pd.concat([old[old["case"] != case], table])
    order = table["case"].map(list(CASES).index)
    table.iloc[np.argsort(order, kind="stable")].to_csv(path, index=False)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}; choose from {list(CASES)}.")
    plt.switch_backend("Agg")
    warnings.simplefilter("ignore")
    for name in names or CASES:
        try:
            table = pd.DataFrame([record(name, row) for row in CASES[name]()])
        except MissingError as error:
            print(f"{name} is skipped: {error} is missing.", file=sys.stderr)
            continue
        print(table.drop(columns="case").to_string(index=False, na_rep=""), flush=True)
        save(name, table)


if __name__ == "__main__":
    main(sys.argv[1:])
