"""Whether the intervals of get_means hold at the last visit of a trial with drop-out at random.

Usage: python benchmarks/trial.py [--smoke] [--reps N] [--jobs N]

Patients are randomised to two arms and seen four times. The response is linear on the Box-Cox
scale at λ = 0.25. After each visit, a patient with a high response is more likely to leave, and
about a third have left by the last. The estimands are the difference and the ratio of the arms'
means at that visit, had everyone stayed. A full run writes benchmarks/results/trial.csv.
"""

import argparse
import warnings
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats
from simulation import RESULTS, markdown

import statsmodels_boxcoxmix as bcm

LMBDA, SIGMA, PATIENTS, VISITS = 0.25, 0.6, 150, 4


class Design(NamedTuple):
    name: str
    skewed: bool  # whether the patients' effects are gamma(2), or else normal
    rho: float  # the AR(1) correlation of the errors
    model: dict


DESIGNS = [
    Design("normal effects", False, 0.0, {"mixing": "smooth"}),
    Design("skewed effects", True, 0.0, {"mixing": "smooth"}),
    Design("AR(1) errors", False, 0.6, {"mixing": "normal", "correlation": "ar1", "time": "visit"}),
]


def linear_predictor(baseline: np.ndarray, arm: np.ndarray, visit: np.ndarray) -> np.ndarray:
    return 6 + 0.5 * baseline + 0.2 * visit - 0.25 * arm * visit


def effects(design: Design) -> stats.rv_continuous:
    """The distribution of a patient's effect, with mean 0 and variance 1."""
    return stats.gamma(2, -np.sqrt(2), np.sqrt(0.5)) if design.skewed else stats.norm()


def trial(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    n = PATIENTS
    baseline, arm, visit = rng.normal(size=(n, 1)), np.arange(n)[:, None] % 2, np.arange(VISITS)
    correlation = design.rho ** np.abs(visit - visit[:, None])
    errors = SIGMA * rng.multivariate_normal(np.zeros(VISITS), correlation, n)
    t = (
        linear_predictor(baseline, arm, visit)
        + effects(design).rvs((n, 1), random_state=rng)
        + errors
    )
    stays = rng.random((n, VISITS)) > special.expit(-2.3 + 0.8 * (t - 6))
    seen = np.column_stack([np.ones(n, bool), np.cumprod(stays[:, :-1], axis=1)]) > 0
    columns = {"id": np.arange(n)[:, None], "arm": arm, "visit": visit, "baseline": baseline}
    columns["y"] = special.inv_boxcox(t, LMBDA)
    return pd.DataFrame({name: np.broadcast_to(v, t.shape)[seen] for name, v in columns.items()})


def true_means(design: Design, baseline: np.ndarray) -> np.ndarray:
    """Of each arm at the last visit. At λ = 1/4 they follow from the noise's first four moments."""
    law, noise = effects(design), stats.norm(0, SIGMA)
    moments = [
        sum(special.comb(k, j) * law.moment(j) * noise.moment(k - j) for j in range(k + 1))
        for k in range(5)
    ]
    centres = 1 + LMBDA * linear_predictor(baseline[:, None], np.arange(2), np.array(VISITS - 1))
    terms = (special.comb(4, k) * centres ** (4 - k) * LMBDA**k * moments[k] for k in range(5))
    return sum(terms).mean(0)


def replicate(place: int, number: int) -> dict[str, float]:
    design = DESIGNS[place]
    data = trial(design, np.random.default_rng([place, number]))
    everyone, last = data[data.visit == 0], data[data.visit == VISITS - 1]
    control, treated = true_means(design, everyone.baseline.to_numpy())
    with warnings.catch_warnings(action="ignore"):
        model = bcm.boxcoxmix("y ~ baseline + arm * C(visit)", data, groups="id", **design.model)
        means = model.fit().get_means(at={"arm": [0, 1], "visit": VISITS - 1}, data=everyone)
    found = {}
    for kind, truth in {"difference": treated - control, "ratio": treated / control}.items():
        ((low, high),) = means.contrast("arm", kind).conf_int()
        found[kind] = 100 * (low <= truth <= high)
    low, high = means.conf_int()[0]
    found["control mean"] = 100 * (low <= control <= high)
    arms = [last.y[last.arm == arm] for arm in (1, 0)]
    low, high = stats.ttest_ind(*arms, equal_var=False).confidence_interval()
    found["difference, t-test of completers"] = 100 * (low <= treated - control <= high)
    return found | {"left": 100 * (1 - len(last) / len(everyone))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--smoke", action="store_true", help="one data set a design")
    parser.add_argument("--reps", type=int, default=600, help="data sets for each design")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    options = parser.parse_args()
    reps, rows = 1 if options.smoke else options.reps, {}
    for place, design in enumerate(DESIGNS):
        found = joblib.Parallel(options.jobs)(
            joblib.delayed(replicate)(place, i) for i in range(reps)
        )
        rows[design.name] = pd.DataFrame(found).mean()
    table = pd.DataFrame(rows).T.round(1).rename_axis("design")
    print(markdown(table))
    if not options.smoke:
        table.assign(reps=reps).to_csv(RESULTS / "trial.csv")


if __name__ == "__main__":
    main()
