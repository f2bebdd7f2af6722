"""The simulation study of Almohaimeed and Einbeck, with the coverage of intervals.

Usage: python benchmarks/simulation.py [--reps N] [--jobs N]

Every data set has its own seed, so the tables do not depend on --jobs. A full run writes its
cells to benchmarks/results; with --reps it only prints.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats
from tqdm.auto import tqdm

import statsmodels_boxcoxmix as bcm

RESULTS = Path(__file__).parent / "results"
SIGMA = 0.5
LMBDAS = (0, 0.5, 1, 2)
POINTS = {
    ("ungrouped", 1): [20],
    ("ungrouped", 2): [20, 35],
    ("ungrouped", 4): [15, 20, 30, 35],
    ("ungrouped", 8): [20, 30, 35, 40, 50, 55, 60, 70],
    ("grouped", 2): [35, 50],
    ("grouped", 4): [15, 20, 30, 35],
}
MEASURES = ["mean λ", "median λ", "mean β", "median β", "RESD β", "median SE"]
# The journal paper's Tables 2, 3, 8 and 9: for each measure, λ = 0, 0.5, 1, 2.
PUBLISHED = {
    ("ungrouped", 1, 100): "0.0002 0.4947 0.9898 1.9374|0 0.5 1 2|3.1514 5.2816 6.7338 5.5577|"
    "2.9998 2.9824 2.9824 2.9602|0.0893 2.5648 4.4355 4.8507|0.0871 0.0860 0.0850 0.0845",
    ("ungrouped", 1, 200): "0 0.5055 1.0105 2.0039|0 0.5 1 2|2.9968 4.1776 4.8383 5.0099|"
    "2.9966 2.9957 2.9943 2.9911|0.0644 2.2491 2.9084 3.6661|0.0616 0.0615 0.0625 0.0616",
    ("ungrouped", 2, 100): "0 0.4977 0.9957 1.9886|0 0.5 1 2|2.9992 3.0820 3.1068 3.1264|"
    "2.9972 2.9965 2.9902 2.9669|0.0914 0.1329 1.3171 0.9462|0.0861 0.0852 0.0845 0.0821",
    ("ungrouped", 2, 200): "0 0.5 0.9980 1.9954|0 0.5 1 2|3.0030 3.0591 3.0563 3.0748|"
    "3.0034 3.0041 3.0013 3.0018|0.0616 0.0724 0.1247 0.8728|0.0609 0.0608 0.0607 0.0601",
    ("ungrouped", 4, 100): "0.0006 0.5022 1.0046 2.0061|0 0.5 1 2|3.3958 3.2882 3.3449 3.2626|"
    "3.0047 2.9990 3.0075 3.0073|0.0983 0.1268 1.2527 0.8864|0.0854 0.0843 0.0841 0.0842",
    ("ungrouped", 4, 200): "0 0.4992 1.0004 2.0007|0 0.5 1 2|2.9987 3.0240 3.0614 3.0718|"
    "2.9973 2.9975 2.9981 2.9983|0.0611 0.0676 0.1135 0.8245|0.0608 0.0607 0.0607 0.0607",
    ("grouped", 2, 100): "0 0.5 1.0002 1.9994|0 0.5 1 2|3.0001 3.0001 3.0029 2.9984|"
    "3.0001 3.0001 3.0001 3|0.0060 0.0060 0.0060 0.0061|0.0057 0.0057 0.0057 0.0057",
    ("grouped", 4, 100): "0 0.5091 1.0220 2.0279|0 0.5 1 2|2.9984 3.5760 3.9958 3.8369|"
    "3.0001 3.0002 3.0003 3.0002|0.0069 0.0072 0.0072 0.0072|0.0061 0.00613 0.0061 0.0061",
}
NODES, WEIGHTS = special.roots_hermitenorm(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Cell(NamedTuple):
    design: str
    k: int
    n: int
    lmbda: float

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Covariates, the mean on the transformed scale, and groups: designs (4.1), (4.2)."""
        points = POINTS[self.design, self.k]
        if self.design == "grouped":
            x, groups = rng.uniform(-4, 4, (self.n, 1)), np.arange(self.n) // 5
            return x, rng.choice(points, self.n // 5)[groups], groups
        return rng.uniform([-1, -3], [1, 3], (self.n, 2)), rng.choice(points, self.n), None

    @property
    def beta(self) -> np.ndarray:
        return np.array([3.0] if self.design == "grouped" else [3.0, 0.5])

    def raw(self, t: np.ndarray) -> np.ndarray:
        return special.inv_boxcox(t, self.lmbda)

    def effect(self, x: np.ndarray) -> float:
        """The true average marginal effect of the first covariate."""
        t = np.add.outer(np.add.outer(x @ self.beta, POINTS[self.design, self.k]), SIGMA * NODES)
        return self.beta[0] * np.mean(self.raw(t) ** (1 - self.lmbda) @ WEIGHTS)

    def beta_at(self, lmbda: float, x: np.ndarray, z: np.ndarray) -> float:
        """The best linear coefficient on the scale of another λ, given the true clusters."""
        y = self.raw(np.add.outer(x @ self.beta + z, SIGMA * NODES))
        design = np.column_stack([x, z[:, None] == np.unique(z)])
        return np.linalg.lstsq(design, special.boxcox(y, lmbda) @ WEIGHTS)[0][0]

    def share_within(self, limits: np.ndarray, mean: np.ndarray) -> float:
        """The probability that new responses with the given means fall in the limits."""
        ends = (special.boxcox(limits, self.lmbda)[:, None] - mean[..., None]) / SIGMA
        return float(np.mean(np.diff(stats.norm.cdf(ends))))


def _inside(limits: object, value: float) -> bool:
    low, high = np.ravel(limits)[:2]
    return bool(low <= value <= high)


def _coverage(cell: Cell, res: bcm.MixResults, x: np.ndarray, z: np.ndarray, use_t: bool) -> dict:
    joint = res.model.fit(res.params, cov_type="joint", use_t=True) if use_t else res
    conditional = res.model.fit(res.params, cov_type="conditional", use_t=use_t)
    some = slice(None, None, len(x) // 20)
    means = np.add.outer(x[some] @ cell.beta, POINTS[cell.design, cell.k])
    limits = conditional.t_test("x1").conf_int()
    found = {
        "λ": _inside(joint.profile.conf_int(), cell.lmbda),
        "β, ridge": _inside(joint.conf_int(method="ridge")[0], cell.beta[0]),
        "β, joint": _inside(joint.conf_int()[0], cell.beta[0]),
        "β, conditional": _inside(limits, cell.beta[0]),
        "β(λ̂), conditional": _inside(limits, cell.beta_at(res.lmbda, x, z)),
        "effect": _inside(joint.get_margeff().conf_int()[0], cell.effect(x)),
        "new y": cell.share_within(joint.get_prediction(x[some]).conf_int(obs=True), means),
    }
    if res.model.groups is not None:
        limits = joint.get_prediction(x[some], groups=res.model.groups[some]).conf_int(obs=True)
        found["new y, known group"] = cell.share_within(limits, (x @ cell.beta + z)[some, None])
    found["SE"] = conditional.bse[0]
    return {name + " (t)" * use_t: value for name, value in found.items()}


def replicate(cell: Cell, number: int) -> dict:
    rng = np.random.default_rng(
        [cell.design == "grouped", cell.k, cell.n, int(10 * cell.lmbda), number]
    )
    x, z, groups = cell.draw(rng)
    y = cell.raw(x @ cell.beta + z + SIGMA * rng.standard_normal(cell.n))
    record = cell._asdict() | {"failed": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = bcm.BoxCoxMix(y, x, groups, k_mass=cell.k).fit(cov_type="joint")
        if not res.converged or "scale" in res.flags:
            return record
        record |= {"failed": False, "lmbda_hat": res.lmbda, "beta_hat": res.params[0]}
        return record | _coverage(cell, res, x, z, False) | _coverage(cell, res, x, z, True)


def run(cells: list[Cell], reps: int | None = None, jobs: int = 1) -> pd.DataFrame:
    """One row for each data set."""
    tasks = [
        joblib.delayed(replicate)(cell, number)
        for cell in cells
        for number in range(reps or (1000 if (cell.k, cell.n) == (4, 100) else 200))
    ]
    records = joblib.Parallel(jobs, return_as="generator")(tasks)
    return pd.DataFrame(tqdm(records, total=len(tasks), disable=None))


def _measures(records: pd.DataFrame) -> pd.Series:
    lmbda, beta = records["lmbda_hat"].dropna(), records["beta_hat"].dropna()
    own = [
        lmbda.mean(),
        lmbda.median(),
        beta.mean(),
        beta.median(),
        stats.iqr(beta) / 1.349,
        records["SE"].median(),
    ]
    cell = Cell(*records.name)
    texts = [f"{value:.4f}" if abs(value) < 100 else f"{value:.3g}" for value in own]
    if published := PUBLISHED.get(cell[:3]):
        theirs = [measure.split()[LMBDAS.index(cell.lmbda)] for measure in published.split("|")]
        texts = [f"{text} ({value})" for text, value in zip(texts, theirs, strict=True)]
    return pd.Series(
        [len(records), records["failed"].sum(), *texts], ["data sets", "failed", *MEASURES]
    )


def estimates(records: pd.DataFrame) -> pd.DataFrame:
    """The papers' measures for λ and the first coefficient, the published ones in brackets."""
    return records.groupby(list(Cell._fields), sort=False)[
        ["lmbda_hat", "beta_hat", "SE", "failed"]
    ].apply(_measures)


def coverage(records: pd.DataFrame, by: list[str], use_t: bool) -> pd.DataFrame:
    """The coverage of the 95% intervals, in percent."""
    names = [
        name
        for name in records
        if name.startswith(("λ", "β", "effect", "new")) and name.endswith("(t)") == use_t
    ]
    table = (
        100
        * records[names].astype(float).groupby([records[name] for name in by], sort=False).mean()
    )
    return table.rename(columns=lambda name: name.removesuffix(" (t)")).round(1)


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    rows = [table.columns, ["--:"] * table.shape[1], *table.astype(object).fillna("").to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, help="data sets a cell (default: 1,000 or 200)")
    parser.add_argument(
        "--jobs", type=int, default=-1, help="worker processes (default: all cores)"
    )
    parser.add_argument("--records", help="also write one row a data set to this CSV file")
    options = parser.parse_args()
    cells = [
        Cell(*design, n, lmbda)
        for design, n, lmbda in itertools.product(POINTS, (100, 200), LMBDAS)
    ]
    records = run(cells, options.reps, options.jobs)
    if options.records:
        records.to_csv(options.records, index=False)
    mixed = records[records["k"] > 1]
    pooled = [coverage(mixed.assign(use_t=flag), ["use_t"], flag) for flag in (False, True)]
    print("### Pooled coverage, K ≥ 2", markdown(pd.concat(pooled)), "", sep="\n\n")
    tables = {
        "estimates": estimates(records),
        "coverage": coverage(records, list(Cell._fields), False),
        "coverage_t": coverage(records, list(Cell._fields), True),
    }
    for name, table in tables.items():
        print(f"### {name}", markdown(table), "", sep="\n\n")
        if not options.reps:
            table.to_csv(RESULTS / f"papers_{name}.csv")


if __name__ == "__main__":
    main()
