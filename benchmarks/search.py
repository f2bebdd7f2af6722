"""How often the default search misses the maximum, on simulated data of many shapes.

Usage: python benchmarks/search.py [--cases N] [--jobs N]

The yardstick is the best of the default fit and three searches with other seeds and several times
the effort.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import statsmodels_boxcoxmix as bcm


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


def trial(seed: int, lmbda: float | None) -> dict:
    y, x, groups, k = simulated(seed)
    model = bcm.BoxCoxMix(y, x, groups, k_mass=k, lmbda=lmbda)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = model.fit()
        reps = 60 if lmbda is None else 400
        best = min(model.fit(rng=other, search_reps=reps).disparity for other in (1, 2, 3))
    facts = {"seed": seed, "rows": len(y), "groups": res.n_groups, "p": x.shape[1], "K": k}
    return facts | {"lmbda": lmbda or "free", "excess": res.disparity - best, "flags": res.flags}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    tasks = [
        joblib.delayed(trial)(seed, lmbda) for seed in range(options.cases) for lmbda in (1, None)
    ]
    table = pd.DataFrame(joblib.Parallel(options.jobs)(tasks))
    missed = table[table["excess"] > 0.01]
    print(
        f"{len(missed)} of {len(table)} fits are more than 0.01 above the lowest disparity found."
    )
    if len(missed):
        print(missed.to_string(index=False))


if __name__ == "__main__":
    main()
