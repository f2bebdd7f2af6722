"""Whether intervals hold when the random effect is not really discrete.

Usage: python benchmarks/coverage.py [--smoke] [--only NAME] [--scale X] [--records FILE]

Every data set has its own seed, so the tables do not depend on --jobs, and a run can be resumed
or extended. A full run writes its cells to benchmarks/results and a plot to docs/images; with
--smoke or --only it only prints. To add a kind of response, subclass `Response`.
"""

import argparse
import importlib
import io
import itertools
import math
import shutil
import subprocess
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
import simulation
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import interpolate, special, stats
from simulation import NODES, RESULTS, WEIGHTS, markdown
from tqdm.auto import tqdm

import statsmodels_boxcoxmix as bcm

PLOT = Path(__file__).parents[1] / "docs" / "images" / "coverage.png"
COVARIATES = ["within", "between"]
INTERVALS = [*COVARIATES, "effect within", "effect between", "λ"]  # recorded by `_place`
KEYS = ["study", "design", "intercept", "groups"]
Pair = np.ndarray
Measures = dict[str, float]
Findings = dict[str, Measures]  # by the name of the fit


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


# Each distribution is a thousand equally likely values, which makes the true means exact.
_LEVELS = (np.arange(1000) + 0.5) / 1000
INTERCEPTS = {
    "normal": _standardized(stats.norm.ppf(_LEVELS)),
    "skewed": _standardized(stats.expon.ppf(_LEVELS)),
    "heavy-tailed": _standardized(stats.t.ppf(_LEVELS, 3)),
    "two-bump": _standardized(np.add.outer([-3, 3], stats.norm.ppf(_LEVELS[::2] + 5e-4)).ravel()),
    "discrete": _standardized(np.repeat([-1.0, 0.0, 1.5], [300, 450, 250])),
}


# A second effect of each of the thousand groups, normal and independent of its intercept.
SECOND = np.random.default_rng(0).permutation(INTERCEPTS["normal"])


class Response:
    """How y follows a row's covariates ``x`` and its group's standardized effects ``z``.

    Each is a pair of arrays, and all four broadcast together.
    """

    level, beta, spread = 0.0, 0.4, 1.0
    has_lmbda = False

    def eta(self, x: Pair, z: Pair) -> np.ndarray:
        return self.level + self.beta * (x[0] + x[1]) + self.spread * z[0]

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        raise NotImplementedError

    def model(self, data: pd.DataFrame, **options: Any) -> Any:
        raise NotImplementedError

    def coefficients(self, res: Any, x: Pair, z: Pair) -> np.ndarray:
        """The true ones on the scale of a fit; ``x`` runs down and ``z`` across."""
        return np.full(2, self.beta)


class Poisson(Response):
    level, beta, spread = 1.0, 0.3, 0.6

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"y": rng.poisson(self.mean(x, z))}

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        return np.exp(self.eta(x, z))

    def model(self, data: pd.DataFrame, **options: Any) -> Any:
        return bcm.mixglm("y ~ within + between", data, family=sm.families.Poisson(), **options)


class Binomial(Response):
    level, trials = -0.5, 8

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        wins = rng.binomial(self.trials, self.mean(x, z))
        return {"wins": wins, "losses": self.trials - wins}

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        return special.expit(self.eta(x, z))

    def model(self, data: pd.DataFrame, **options: Any) -> Any:
        formula = "wins + losses ~ within + between"
        return bcm.mixglm(formula, data, family=sm.families.Binomial(), **options)


class TransformedNormal(Response):
    level, beta, sigma, lmbda = 8.0, 0.5, 0.5, 0.5
    has_lmbda = True

    def __init__(self, **options: Any) -> None:
        self.options = options

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"y": self._raw(rng.normal(self.eta(x, z), self.sigma))}

    def _raw(self, t: np.ndarray) -> np.ndarray:
        return np.maximum(1 + t / 2, 0.01) ** 2

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        return self._raw(self.eta(x, z)) + (self.sigma / 2) ** 2

    def model(self, data: pd.DataFrame, **options: Any) -> Any:
        return bcm.boxcoxmix("y ~ within + between", data, **options, **self.options)

    def coefficients(self, res: Any, x: Pair, z: Pair) -> np.ndarray:
        """The best linear ones for the response transformed by the estimated λ."""
        etas = self.eta(x, z)
        grid = np.linspace(etas.min(), etas.max(), 2000)
        means = special.boxcox(self._raw(np.add.outer(grid, self.sigma * NODES)), res.lmbda)
        typical = np.sort(etas, axis=1)[:, 10::20]
        t = np.interp(typical, grid, means @ WEIGHTS).mean(1)
        return np.linalg.lstsq(sm.add_constant(np.hstack(x)), t)[0][1:]


class Slopes(TransformedNormal):
    def eta(self, x: Pair, z: Pair) -> np.ndarray:
        return super().eta(x, z) + (0.1 * z[0] + 0.3 * z[1]) * x[0]


class Hurdle(TransformedNormal):
    """About three values in ten are 0."""

    def _passing(self, x: Pair, z: Pair) -> np.ndarray:
        return special.expit(0.8 + 0.5 * (x[0] + x[1] + z[0]) + 0.7 * z[1])

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"y": super().draw(x, z, rng)["y"] * rng.binomial(1, self._passing(x, z))}

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        return super().mean(x, z) * self._passing(x, z)


class Limited(TransformedNormal):
    """Top-coded, or rounded."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.top, self.step = options.get("censored", (None, 200))[1], options.get("resolution")
        step, etas = self.step or 0.02, np.linspace(-6, 22, 400)
        edges = special.boxcox(np.arange(step / 2, self.top, step), self.lmbda)
        above = special.ndtr(np.subtract.outer(etas, edges) / self.sigma)
        self._mean = interpolate.CubicSpline(etas, step * above.sum(1))

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        y = np.minimum(super().draw(x, z, rng)["y"], self.top)
        return {"y": self.step * np.round(y / self.step) if self.step else y}

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        return self._mean(self.eta(x, z))


RESPONSES = {
    "transformed normal": TransformedNormal(),
    "Poisson": Poisson(),
    "binomial": Binomial(),
}
EXTENSIONS = {
    "slopes": Slopes(re_formula="~ within"),
    "hurdle": Hurdle(hurdle=True),
    "censored": Limited(censored=(None, 31)),  # about a quarter of the values
    "rounded": Limited(resolution=5),  # twice the error's standard deviation
}


def _place(limits: Any, truth: Any) -> np.ndarray:
    """Where the truth lies in an interval that runs from -1 to 1; outside one that is missing."""
    low, high = np.asarray(limits).T
    return np.nan_to_num((2 * truth - low - high) / (high - low), nan=np.inf)


class Panel:
    """One simulated data set, and the truth about it."""

    def __init__(
        self, response: Response, intercept: str, sizes: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.response, self.grouped = response, sizes.max() > 1
        codes = np.repeat(np.arange(len(sizes)), sizes)
        x = np.array([rng.standard_normal(len(codes)), rng.permutation(len(sizes))[codes] % 2])
        self.x, self.population = x[..., None], np.array([INTERCEPTS[intercept], SECOND])
        z = rng.choice(self.population, len(sizes), axis=1)[:, codes]
        self.means = response.mean(x, z)
        self.data = pd.DataFrame(x.T, columns=COVARIATES).assign(
            group=codes, **response.draw(x, z, rng)
        )

    def fit(self, **options: Any) -> Any:
        groups = "group" if self.grouped else None
        return self.response.model(self.data, groups=groups, **options).fit()

    @cached_property
    def true_effects(self) -> np.ndarray:
        steps = 1e-4 * np.eye(2)[..., None, None]
        mean = partial(self.response.mean, z=self.population)
        return np.array([np.mean(mean(self.x + h) - mean(self.x - h)) / 2e-4 for h in steps])

    def coefficients(self, res: Any) -> Measures:
        truth = self.response.coefficients(res, self.x, self.population)
        found = dict(zip(COVARIATES, _place(res.conf_int().loc[COVARIATES], truth), strict=True))
        return found | {"failed": 1.0 - res.converged, "K": res.k_mass}

    def squared_error(self, res: Any) -> float:
        """Of the group-level coefficient, taken back to the true λ's scale."""
        truth = self.response.coefficients(res, self.x, self.population)[1]
        return (self.response.beta * (res.params["between"] / truth - 1)) ** 2

    def effects(self, res: Any) -> Measures:
        places = _place(res.get_margeff().conf_int(), self.true_effects)
        return {f"effect {name}": own for name, own in zip(COVARIATES, places, strict=True)}

    def shape_and_groups(self, res: Any) -> Measures:
        """The intervals that mass points cannot give: for λ, and for each group's mean."""
        found = {}
        if self.grouped:
            firsts = self.data.drop_duplicates("group")
            places = _place(res.get_prediction(firsts).conf_int(), self.means[firsts.index])
            found["group mean"] = np.mean(np.abs(places) <= 1)
        if self.response.has_lmbda:
            found["λ"] = _place(res.profile.conf_int(), self.response.lmbda).item()
        return found


def _released(res: Any) -> Any:
    """The same fit, with errors that take its mass points as real."""
    return res.model.fit(res.params, cov_type="conditional")


def _sized(response: Response, intercept: str, groups: int, rng: np.random.Generator) -> Panel:
    """Groups of 2 to 10 rows, or 150 rows without groups."""
    sizes = rng.integers(2, 11, groups) if groups else np.ones(150, dtype=int)
    return Panel(response, intercept, sizes, rng)


def points(response: Response, intercept: str, groups: int, rng: np.random.Generator) -> Findings:
    """K is drawn too. One point without groups is OLS or the GLM, and is left out."""
    panel = _sized(response, intercept, groups, rng)
    res = panel.fit(k_mass=int(rng.choice([1, 2, 3, 4, 6][not groups :])))
    return {
        "np": panel.coefficients(res) | panel.effects(res),
        "np, conditional": panel.coefficients(_released(res)),
    }


def smooth(response: Response, intercept: str, groups: int, rng: np.random.Generator) -> Findings:
    panel = _sized(response, intercept, groups, rng)
    res = panel.fit(mixing="smooth")
    found = panel.coefficients(res) | panel.effects(res) | panel.shape_and_groups(res)
    return {
        "smooth": found | {"squared error": panel.squared_error(res)},
        "normal": {"squared error": panel.squared_error(res.selection.fits[1])},
    }


def needless(groups: int, rng: np.random.Generator) -> Findings:
    """What choosing K costs where the intercept is normal. It is rare, so takes many data sets."""
    panel = _sized(TransformedNormal(), "normal", groups, rng)
    res = panel.fit(mixing="smooth")
    fits = {"smooth": res, "normal": res.selection.fits[1]}
    return {name: {"squared error": panel.squared_error(fit)} for name, fit in fits.items()}


def chosen_k(rng: np.random.Generator) -> Findings:
    panel = Panel(TransformedNormal(), "normal", np.full(40, 6), rng)
    res = panel.fit(k_mass="auto")
    return {"np": panel.coefficients(res), "np, conditional": panel.coefficients(_released(res))}


def three_points(rng: np.random.Generator) -> Findings:
    panel = Panel(TransformedNormal(), "normal", np.full(100, 6), rng)
    res = panel.fit(k_mass=3)
    return {
        "np": panel.shape_and_groups(res) | {"flagged": 1.0 * ("continuous" in res.flags)},
        "np, conditional": panel.shape_and_groups(_released(res)),
        "smooth": panel.shape_and_groups(panel.fit(mixing="smooth")),
    }


def few_rows(rng: np.random.Generator) -> Findings:
    panel = Panel(TransformedNormal(), "normal", np.ones(40, dtype=int), rng)
    res = panel.fit(k_mass=3)
    return {"np": panel.coefficients(res), "np, conditional": panel.coefficients(_released(res))}


def fixed_nodes(rng: np.random.Generator) -> Findings:
    found, name = {}, "lbase:trt[T.progabide]"
    for mixing in ("gq", "normal"):
        res = _epil("y ~ lbase * trt + lage + V4", _real("epil"), mixing=mixing).fit()
        flagged = 1.0 * ("quadrature" in res.flags)
        found[mixing] = {"estimate": res.params[name], "bse": res.bse[name], "flagged": flagged}
    return found


@cache
def _real(name: str) -> pd.DataFrame | None:
    """A real panel. PSID7682 comes from R's AER package, and is None without it."""
    if name != "psid7682":
        return bcm.datasets.load(name)
    script = "data(PSID7682, package='AER'); write.csv(PSID7682)"
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    return None if done.returncode else pd.read_csv(io.StringIO(done.stdout))


_epil = partial(bcm.mixglm, groups="subject", family=sm.families.Poisson())
PANELS = {  # the model, its formula and groups, K for the NPML fit, and the number of placebos
    "chickweight": (bcm.boxcoxmix, "weight ~ Time + C(Diet)", "Chick", 4, 100),
    "psid7682": (bcm.boxcoxmix, "wage ~ experience + weeks + education", "id", 8, 60),
    "epil": (_epil, "y ~ lbase + trt + lage + V4", "subject", 4, 100),
}


def placebo(name: str, rng: np.random.Generator) -> Findings:
    """Whether a coin tossed for each group is found to matter, at the 5% level."""
    (build, formula, groups, k, _), data = PANELS[name], _real(name)
    codes = pd.factorize(data[groups])[0]
    data = data.assign(placebo=rng.integers(2, size=codes.max() + 1)[codes])
    model = partial(build, f"{formula} + placebo", data, groups=groups)
    fits = {"np": model(k_mass=k).fit(), "smooth": model(mixing="smooth").fit()}
    fits["np, conditional"] = _released(fits["np"])
    return {fit: {"rejected": 1.0 * (res.pvalues["placebo"] < 0.05)} for fit, res in fits.items()}


def widths(cell: simulation.Cell, rng: np.random.Generator) -> Findings:
    """What the default errors cost where the intercept really is discrete."""
    x, z, groups = cell.draw(rng)
    y = cell.raw(rng.normal(x @ cell.beta + z, simulation.SIGMA))
    res = bcm.BoxCoxMix(y, x, groups, k_mass=cell.k).fit()
    own, released = (
        np.ptp([fit.conf_int()[0], fit.get_margeff().conf_int()[0]], axis=1)
        for fit in (res, _released(res))
    )
    return {"np": dict(zip(["coefficient", "effect"], own / released, strict=True))}


class Cell(NamedTuple):
    study: str
    design: str
    intercept: str
    groups: int  # 0 for none
    reps: int
    find: Callable[[np.random.Generator], Findings]


def cells() -> Iterator[Cell]:
    """The numbers of data sets follow the cost of a fit."""
    for (name, own), intercept, groups in itertools.product(
        RESPONSES.items(), INTERCEPTS, (20, 50, 200, 0)
    ):
        where, what = (name, intercept, groups), (own, intercept, groups)
        yield Cell("np", *where, 20, partial(points, *what))
        if groups or not own.has_lmbda:
            reps = 40 if own.has_lmbda else 6 if groups == 200 else 12
            yield Cell("smooth", *where, reps, partial(smooth, *what))
    for (name, own), intercept in itertools.product(EXTENSIONS.items(), ("normal", "skewed")):
        yield Cell("np", name, intercept, 50, 60, partial(points, own, intercept, 50))
        yield Cell("smooth", name, intercept, 50, 40, partial(smooth, own, intercept, 50))
    for groups in (20, 50):
        yield Cell(
            "precision", "transformed normal", "normal", groups, 200, partial(needless, groups)
        )
    yield Cell("cases", "K by BIC", "normal", 40, 60, chosen_k)
    yield Cell("cases", "K = 3", "normal", 100, 60, three_points)
    yield Cell("cases", "40 rows, K = 3", "normal", 0, 200, few_rows)
    yield Cell("cases", "epil, 3 nodes", "real", 59, 1, fixed_nodes)
    for name, (*_, reps) in PANELS.items():
        yield Cell("placebos", name, "real", 0, reps, partial(placebo, name))
    for (design, k), lmbda in itertools.product(simulation.POINTS, simulation.LMBDAS):
        find, groups = (
            partial(widths, simulation.Cell(design, k, 100, lmbda)),
            20 * (design == "grouped"),
        )
        yield Cell("widths", f"λ = {lmbda}", f"{k} points", groups, 10, find)


def replicate(cell: Cell, number: int) -> list[tuple]:
    rng = np.random.default_rng([zlib.crc32(repr(cell[:4]).encode()), number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = cell.find(rng)
    return [(*cell[:4], number, fit, *item) for fit, own in found.items() for item in own.items()]


def run(tasks: list[tuple[Cell, int]], jobs: int, path: Path | None) -> pd.DataFrame:
    """One row for each data set, fit and measure. Those already in ``path`` are not redone."""
    columns = [*KEYS, "number", "fit", "measure", "value"]
    rows = pd.read_csv(path, names=columns).to_numpy().tolist() if path and path.exists() else []
    tasks = sorted(tasks, key=lambda task: task[1] / task[0].reps)  # balanced, if cut short
    wanted, done = {(*cell[:4], i) for cell, i in tasks}, {tuple(row[:5]) for row in rows}
    left = [joblib.delayed(replicate)(cell, i) for cell, i in tasks if (*cell[:4], i) not in done]
    results = joblib.Parallel(jobs, return_as="generator")(left)
    for own in tqdm(results, total=len(left), disable=None):
        rows += own
        if path:
            pd.DataFrame(own).to_csv(path, mode="a", header=False, index=False)
    records = pd.DataFrame([row for row in rows if tuple(row[:5]) in wanted], columns=columns)
    covered = 1.0 * (records["value"].abs() <= 1)
    return records.assign(value=covered.where(records["measure"].isin(INTERVALS), records["value"]))


def pooled(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Each measure's mean, its simulation error, and the number of data sets."""
    table = records.groupby([*by, "fit", "measure"])["value"].agg(["mean", "sem", "count"])
    return table.set_axis(["mean", "error", "data sets"], axis=1)


def _shown(records: pd.DataFrame, by: list[str], scale: int = 100) -> pd.DataFrame:
    """`pooled` as text, in percent unless ``scale`` is 1."""
    table = pooled(records[~records["measure"].isin(["squared error", "K"])], by)
    figure = ("{:.3f}" if scale == 1 else "{:.1f}").format
    mean, error = ((scale * table[name]).map(figure) for name in ("mean", "error"))
    shown = (mean + (" ± " + error).where(table["data sets"] > 1, "")).unstack("measure")
    return shown.assign(**{"data sets": table["data sets"].groupby([*by, "fit"]).max()})


def precision(records: pd.DataFrame) -> pd.DataFrame:
    """The RMSE of the smooth fit's group-level coefficient, over the Gaussian model's."""
    squares = records[(records["measure"] == "squared error") & (records["groups"] > 0)]
    pairs = squares.pivot(index=[*KEYS, "number"], columns="fit", values="value")

    def ratio(own: pd.DataFrame) -> str:
        shares = own / own.mean()
        value = np.sqrt(own["smooth"].mean() / own["normal"].mean())
        return f"{value:.2f} ± {value / 2 * (shares['smooth'] - shares['normal']).sem():.2f}"

    return pairs.groupby(KEYS[1:]).apply(ratio).unstack("groups")


def report(study: str, records: pd.DataFrame) -> Iterator[pd.DataFrame]:
    if study in ("np", "smooth"):
        grid = records[records["design"].isin(RESPONSES)]
        yield from (_shown(grid, [by]) for by in ("groups", "intercept"))
        yield _shown(records, ["design"])
    if study == "np":
        sizes = grid[grid["measure"] == "K"].rename(columns={"value": "points"})
        yield _shown(grid.merge(sizes[[*KEYS, "number", "fit", "points"]]), ["points"])
    elif study in ("smooth", "precision"):
        yield precision(records)
    elif study == "widths":
        yield _shown(records, ["groups", "intercept"], 1)
    else:
        yield _shown(records, ["design"], 1 if study == "cases" else 100)


def plot(records: pd.DataFrame) -> Figure:
    grid = records["study"].isin(["np", "smooth"]) & records["design"].isin(RESPONSES)
    between = records[grid & (records["measure"] == "between")]
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    fits = {"np, conditional": '"np", cov_type="conditional"', "np": '"np"', "smooth": '"smooth"'}
    for ax, groups in zip(figure.subplots(1, 4, sharey=True), (20, 50, 200, 0), strict=True):
        ax.axvspan(93, 97, color="0.88")
        for i, ((fit, label), marker) in enumerate(zip(fits.items(), "xso", strict=True)):
            own = between[(between["groups"] == groups) & (between["fit"] == fit)]
            own = 100 * own.groupby("intercept")["value"].agg(["mean", "sem"]).reindex(INTERCEPTS)
            places, label = np.arange(len(own)) + 0.22 * (i - 1), None if groups else label
            ax.errorbar(own["mean"], places, xerr=own["sem"], fmt=marker, ms=4, label=label)
        ax.set(title=f"{groups or 'No'} groups", xlim=(30, 102), ylim=(4.5, -0.5))
        ax.set_yticks(range(len(INTERCEPTS)), list(INTERCEPTS))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Coverage of the group-level coefficient (%), ± one simulation error", size=10)
    return figure


def _tasks(options: argparse.Namespace) -> list[tuple[Cell, int]]:
    chosen = [cell for cell in cells() if options.only in (None, cell.study, cell.design)]
    if options.smoke:  # the first cell of each study, and of each kind of response
        firsts = {(own.study, own.study == "np" and own.design): own for own in chosen[::-1]}
        return [(cell, 0) for cell in firsts.values()]
    if any(cell.design == "psid7682" for cell in chosen) and _real("psid7682") is None:
        print("Skipping PSID7682, which needs Rscript and R's AER package.", file=sys.stderr)
        chosen = [cell for cell in chosen if cell.design != "psid7682"]
    return [(cell, i) for cell in chosen for i in range(math.ceil(options.scale * cell.reps))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--smoke", action="store_true", help="a few data sets, to see that it runs")
    parser.add_argument("--only", help="the name of one study or design")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the data sets a cell")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    parser.add_argument(
        "--records", type=Path, help="a CSV file to keep every result in, and resume from"
    )
    options = parser.parse_args()
    if not (tasks := _tasks(options)):
        parser.error("--only and --scale leave nothing to run")
    records, whole = run(tasks, options.jobs, options.records), not (options.smoke or options.only)
    for study, own in records.groupby("study"):
        print(f"### {study}", *map(markdown, report(study, own)), "", sep="\n\n")
        if whole:
            pooled(own, KEYS[1:]).to_csv(RESULTS / f"coverage_{study}.csv", float_format="%.4g")
    plot(records).savefig(PLOT if whole else io.BytesIO(), dpi=100)


if __name__ == "__main__":
    # Workers must import the designs: cached members cannot be sent to them from a script.
    importlib.import_module(Path(__file__).stem).main()
