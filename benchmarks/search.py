"""How often the default search misses the maximum, on simulated data of many shapes.

Usage: python benchmarks/search.py [--cases N] [--jobs N] [--flexmix] [--output FILE] [kind ...]

Each default fit is set against longer searches with other seeds, against the models nested in it,
and, if asked and R has it, against flexmix's best of 20 starts.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

import statsmodels_boxcoxmix as bcm

# Each kind's keywords, and the changes to them that give a nested model.
KINDS: dict[str, tuple[dict[str, Any], list[dict[str, Any]]]] = {
    "slopes": ({"re_formula": "~ x"}, [{"re_formula": None}]),
    "separate": ({"variance": "separate"}, [{"variance": "common"}]),
    "masses": ({"mass_formula": "~ w"}, [{"mass_formula": None}]),
    "freq_weights": ({"freq_weights": "count"}, []),
    "var_weights": ({"var_weights": "count"}, []),
    "smooth": ({"mixing": "smooth"}, [{"mixing": "np"}, {"mixing": "normal", "k_mass": 1}]),
    "poisson": ({"mixing": "smooth", "family": "poisson"}, [{"mixing": "np"}]),
    "censored": ({"censored": ("floor", None)}, []),
    "hurdle": ({"hurdle": True}, []),
    "rounded": ({"resolution": 1}, []),
}
IN_FLEXMIX = ("slopes", "separate", "masses", "freq_weights")
YARDSTICKS = ["longer", "nested", "flexmix"]
MISS = 0.01  # of disparity


def simulated(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Grouped or not; 0 to 4 covariates; discrete or normal effects; normal or heavy tails."""
    rng = np.random.default_rng([7, seed])
    n_groups = rng.choice([15, 25, 40, 80] if seed % 2 else [30, 50, 100, 200, 400])
    sizes = rng.integers(1, rng.choice([4, 10, 20]), n_groups) if seed % 2 else 1
    groups = np.repeat(np.arange(n_groups), sizes)
    n = len(groups)
    by_group = [rng.permutation(n_groups) % 2, rng.normal(size=n_groups)]
    columns = [rng.normal(size=n), *(column[groups] for column in by_group), rng.normal(size=n)]
    x = np.column_stack(columns)[:, : rng.integers(5)]
    points = rng.normal(size=rng.integers(1, 7)) * rng.choice([1, 3, 6])
    z = rng.choice(points, n_groups) if seed % 3 else 2 * rng.normal(size=n_groups)
    t = (
        x @ rng.normal(size=x.shape[1])
        + z[groups]
        + (rng.normal(size=n) if seed % 5 else rng.standard_t(4, n))
    )
    lmbda = rng.choice([-1, 0, 0.5, 1, 2])
    reach = rng.choice([0.2, 0.9]) / max(abs(lmbda), 0.4)
    y = bcm.inv_box_cox(reach * (t - t.mean()) / np.abs(t - t.mean()).max(), lmbda)
    return y, x, groups, int(rng.integers(2, 9))


def panel(kind: str, seed: int) -> tuple[pd.DataFrame, int]:
    """Groups in a few classes, each with its own intercept and whatever else the kind has."""
    rng = np.random.default_rng([8, seed, *kind.encode()])
    grouped = seed % 3 > 0 or kind == "smooth"
    n_groups = rng.choice([20, 40, 80] if grouped else [80, 150, 300])
    g = np.repeat(np.arange(n_groups), rng.integers(2, 8, n_groups) if grouped else 1)
    n, classes, w = len(g), rng.integers(2, 5), rng.normal(size=n_groups)
    odds = np.outer(w, rng.normal(size=classes)) * (kind == "masses")
    member = (odds + rng.gumbel(size=odds.shape)).argmax(1)[g]
    data = pd.DataFrame({"g": g, "w": w[g], "x": rng.normal(size=n), "treated": g % 2})
    data["count"] = rng.integers(1, 4, n)
    z = (rng.normal(size=classes) * rng.choice([1, 3]))[member]
    z += rng.choice([0, 0.7]) * rng.normal(size=n_groups)[g]
    slope = 1 + rng.normal(size=classes)[member] * (kind == "slopes")
    sigma = np.exp(0.5 * rng.normal(size=classes)[member] * (kind == "separate"))
    sigma /= np.sqrt(data["count"]) if kind == "var_weights" else 1
    eta = z + slope * data.x + 0.5 * data.treated
    t = eta + sigma * (rng.normal(size=n) if seed % 5 else rng.standard_t(4, n))
    y = 20 * bcm.inv_box_cox(0.9 * (t - t.mean()) / np.abs(t - t.mean()).max(), rng.choice([0, 1]))
    data["floor"] = np.quantile(y, rng.uniform(0.1, 0.4))
    data["y"] = {
        "poisson": rng.poisson(np.exp(1 + 0.4 * (eta - eta.mean()))),
        "censored": np.maximum(y, data["floor"]),
        "hurdle": y * (rng.logistic(size=n) < 1 + rng.normal(size=classes)[member]),
        "rounded": np.round(y),
    }.get(kind, y)
    return data, int(rng.integers(2, 6))


def flexmix(kind: str, data: pd.DataFrame, k: int) -> float:
    """Its lowest disparity at λ = 1; NaN if it is not installed."""
    if shutil.which("Rscript") is None:
        return np.nan
    if kind == "freq_weights":
        data = data.loc[data.index.repeat(data["count"])]
        data = data if data.index.nunique() > data.g.nunique() else data.assign(g=range(len(data)))
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), "flexmix_starts", path, kind]
        words = subprocess.check_output([*command, str(k)], text=True).split()
    return np.nan if words[0] == "missing" else -2 * float(words[1])


def _record(kind: str, seed: int, res: Any, **lowest: float) -> dict[str, Any]:
    facts = {"kind": kind, "seed": seed, "rows": res.nobs, "groups": res.n_groups, "K": res.k_mass}
    facts |= {"lmbda": res.model.lmbda, "disparity": res.disparity, "flags": " ".join(res.flags)}
    return facts | {name: res.disparity - lowest.get(name, np.nan) for name in YARDSTICKS}


def intercept_trial(seed: int, lmbda: float | None) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    y, x, groups, k = simulated(seed)
    model, reps = bcm.BoxCoxMix(y, x, groups, k_mass=k, lmbda=lmbda), 400 if lmbda else 60
    longer = min(model.fit(rng=other, search_reps=reps).disparity for other in (1, 2, 3))
    return _record("intercepts", seed, model.fit(), longer=longer)


def large_trial(seed: int) -> dict[str, Any]:
    """Enough rows for a search on samples; heavy tails, where λ and the points compete."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([9, seed])
    n, size, k = rng.choice([8000, 30_000]), rng.choice([1, 1, 4]), int(rng.integers(2, 6))
    x, groups = rng.normal(size=(n, 3)), np.arange(n) // size
    z = rng.standard_t(rng.choice([3, 4, 6]), n)[groups] + rng.choice([0, 3], n)[groups] * (
        seed % 2
    )
    y = np.exp((x.sum(1) + z + (size > 1) * rng.normal(size=n)) / 2)
    model = bcm.BoxCoxMix(y, x, groups, k_mass=k)
    longer = min(model.fit(rng=other, search_reps=30).disparity for other in (1, 2))
    nested = bcm.BoxCoxMix(y, x, groups, k_mass=k - 1).fit().disparity
    return _record("large", seed, model.fit(), longer=longer, nested=nested)


def trial(kind: str, seed: int, with_flexmix: bool) -> dict[str, Any]:
    """Even seeds hold λ at 1."""
    warnings.simplefilter("ignore")
    (data, k), (options, simpler) = panel(kind, seed), KINDS[kind]
    options = options | {"k_mass": k, "groups": "g" if data.g.duplicated().any() else None}
    simpler = [*simpler, {"k_mass": k - 1}]
    if "family" not in options:
        options["lmbda"] = None if seed % 2 else 1
        simpler += [{"lmbda": 1}] * (seed % 2)

    def model(**changes: Any) -> Any:
        build = bcm.mixglm if "family" in options else bcm.boxcoxmix
        return build("y ~ x + treated", data, **(options | changes))

    reps = 40 if "mixing" in options else 25 if seed % 2 else 300
    lowest = {
        "longer": model().fit(rng=1, search_reps=reps).disparity,
        "nested": min(model(**changes).fit().disparity for changes in simpler),
    }
    if with_flexmix and kind in IN_FLEXMIX and options["lmbda"] == 1:
        lowest["flexmix"] = flexmix(kind, data, k)
    return _record(kind, seed, model().fit(), **lowest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=["intercepts", "large", *KINDS])
    parser.add_argument("--cases", type=int, default=30, help="a third as many for other kinds")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--flexmix", action="store_true")
    parser.add_argument("--output", type=Path, help="a CSV file for each fit's excess disparities")
    options, tasks = parser.parse_args(), []
    for kind in options.kinds:
        if kind == "intercepts":
            cases = [(seed, lmbda) for seed in range(options.cases) for lmbda in (1, None)]
            tasks += [joblib.delayed(intercept_trial)(*case) for case in cases]
        elif kind == "large":
            tasks += [joblib.delayed(large_trial)(seed) for seed in range(options.cases)]
        else:
            seeds = range(-(-options.cases // 3))
            tasks += [joblib.delayed(trial)(kind, seed, options.flexmix) for seed in seeds]
    table = pd.DataFrame(joblib.Parallel(options.jobs)(tasks))
    if options.output:
        table.round(4).to_csv(options.output, index=False)
    missed, kinds = table[YARDSTICKS] > MISS, table["kind"]
    counts = (
        part.groupby(kinds, sort=False).sum().astype(str)
        for part in (missed, table[YARDSTICKS].notna())
    )
    print(f"Fits more than {MISS} above each yardstick's disparity:")
    print((next(counts) + " of " + next(counts)).to_string())
    if missed.any(axis=None):
        print(table[missed.any(axis=1)].to_string(index=False))


if __name__ == "__main__":
    main()
