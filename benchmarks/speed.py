"""Time and peak memory, as ratios to peers run on the same data in the same run.

Usage: python benchmarks/speed.py [case ...]
"""

import functools
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_boxcoxmix as bcm

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
OXBOYS = bcm.datasets.load("oxboys")


class Measure(NamedTuple):
    seconds: float
    llf: float
    megabytes: float


class Row(NamedTuple):
    work: str
    own: Measure
    peer_name: str
    peer: Measure | str  # or why it was skipped
    most_time: float | None = None
    most_memory: float | None = None


def measure(work: Callable[[], float], repeats: int = 3) -> Measure:
    """The best of a few timings; memory comes from a separate, traced run."""
    tracemalloc.start()
    llf = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Measure(min(times), llf, peak / 1e6)


def in_r(case: str, data: pd.DataFrame) -> Measure | str:
    if shutil.which("Rscript") is None:
        return "Rscript is missing"
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), case, path]
        words = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return f"{words[1]} is missing" if words[0] == "missing" else Measure(*map(float, words))


def simulated(rows: int, size: int, counts: bool = False) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(rows, 5)), rng.permutation(np.arange(rows) // size)
    z = rng.choice([0.0, 1.5, 3.0, 5.0], rows // size, p=[0.3, 0.3, 0.25, 0.15])
    eta = x @ [0.5, -0.3, 0.2, 0.1, 0.4] + z[g]
    y = (
        rng.poisson(np.exp(0.5 * eta))
        if counts
        else (6 + 0.5 * eta + 0.25 * rng.normal(size=rows)) ** 2
    )
    return pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"]).assign(y=y, g=g)


def with_errors(build: Callable, formula: str, data: pd.DataFrame, **options: object) -> Measure:
    def work() -> float:
        res = build(formula, data, **options).fit()
        assert np.isfinite(res.bse).all()
        return res.llf

    return measure(work)


def oxboys() -> Iterator[Row]:
    def model() -> bcm.BoxCoxMix:
        return bcm.boxcoxmix("height ~ age", OXBOYS, groups="boy", k_mass=8)

    def summary() -> float:
        res = model().fit()
        str(res.summary())
        return res.llf

    grid = in_r("flexmix_grid", OXBOYS)
    yield Row("oxboys, K = 8, to summary", measure(summary, 7), "flexmix grid", grid, 1 / 50)
    selection = measure(lambda: model().select_k(10).fits[8].llf)
    yield Row("oxboys, select_k(10)", selection, "flexmix grid", grid, 1 / 5)


def large() -> Iterator[Row]:
    for name, size, groups, limits in [
        ("grouped", 10, "g", (10, 3)),
        ("ungrouped", 1, None, (25, 4)),
    ]:
        fit = functools.partial(with_errors, bcm.boxcoxmix, FORMULA, groups=groups, k_mass=4)
        data = simulated(1_000_000, size)
        own = fit(data)
        yield Row(
            f"1,000,000 rows, {name}", own, "smf.ols", with_errors(smf.ols, FORMULA, data), *limits
        )
        yield Row(
            f"1,000,000 rows, {name}",
            own,
            "a tenth of the rows",
            fit(simulated(100_000, size)),
            12,
            12,
        )


def mixture() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    y = rng.choice([10.0, 13, 16, 20], 100_000, p=[0.3, 0.3, 0.25, 0.15]) + rng.normal(size=100_000)
    own = measure(lambda: bcm.BoxCoxMix(y, k_mass=4, lmbda=1).fit().llf)
    peer: Measure | str = "scikit-learn is missing"
    try:
        from sklearn.mixture import GaussianMixture
    except ImportError:
        pass
    else:
        model = GaussianMixture(4, covariance_type="tied", n_init=10, random_state=0)
        peer = measure(lambda: model.fit(y[:, None]).score(y[:, None]) * len(y))
    yield Row("100,000 values, K = 4", own, "GaussianMixture", peer, 1)


def power() -> Iterator[Row]:
    mixed = smf.mixedlm("height ~ age", OXBOYS, groups="boy").fit(reml=False)
    own = measure(lambda: bcm.power_transform(mixed).llf, 7)
    yield Row(
        "power_transform of a MixedLM", own, "car with lme4", in_r("car_lmer", OXBOYS), 1 / 10
    )


def poisson() -> Iterator[Row]:
    data, family = simulated(100_000, 10, counts=True), sm.families.Poisson()
    own = with_errors(bcm.mixglm, FORMULA, data, family=family, groups="g", k_mass=4)
    yield Row(
        "Poisson, 100,000 rows",
        own,
        "smf.glm",
        with_errors(smf.glm, FORMULA, data, family=family),
        20,
    )
    yield Row("Poisson, 100,000 rows", own, "flexmix", in_r("flexmix_poisson", data), 1 / 10)


def wide() -> Iterator[Row]:
    for name, size, groups in [("grouped", 10, "g"), ("ungrouped", 1, None)]:
        data = simulated(20_000, size).assign(f=np.random.default_rng(1).integers(200, size=20_000))
        own = with_errors(bcm.boxcoxmix, FORMULA + " + C(f)", data, groups=groups, k_mass=4)
        yield Row(
            f"200 levels, 20,000 rows, {name}",
            own,
            "smf.ols",
            with_errors(smf.ols, FORMULA + " + C(f)", data),
        )


def imports() -> Iterator[Row]:
    def load(modules: str) -> Measure:
        command = [sys.executable, "-c", f"import {modules}"]
        return measure(lambda: subprocess.run(command, check=True) and np.nan, 5)._replace(
            megabytes=np.nan
        )

    own = load("statsmodels.api, statsmodels_boxcoxmix")
    yield Row("import, with statsmodels.api", own, "statsmodels.api", load("statsmodels.api"))


CASES = {case.__name__: case for case in (oxboys, large, mixture, power, poisson, wide, imports)}


def _number(value: float, spec: str) -> str:
    return "" if np.isnan(value) else format(value, spec)


def _ratio(own: float, peer: float, most: float | None) -> str:
    verdict = "" if most is None else f" (≤ {most:g}{'' if own / peer <= most else ', MISSED'})"
    return _number(own / peer, ".3g") + verdict


def cells(row: Row) -> list[str]:
    own, peer = row.own, row.peer
    if isinstance(peer, str):
        return [
            row.work,
            f"{row.peer_name}: skipped, {peer}",
            f"{own.seconds:.3g}",
            "",
            f"{own.megabytes:.0f}",
            "",
            f"{own.llf:.2f}",
            "",
        ]
    return [
        row.work,
        row.peer_name,
        f"{own.seconds:.3g}",
        _ratio(own.seconds, peer.seconds, row.most_time),
        _number(own.megabytes, ".1f"),
        _ratio(own.megabytes, peer.megabytes, row.most_memory),
        _number(own.llf, ".2f"),
        _number(peer.llf, ".2f"),
    ]


def main(names: list[str]) -> None:
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}; choose from {list(CASES)}.")
    print("| Work | Peer | Seconds | Time ÷ peer | Peak MB | Memory ÷ peer | llf | Peer's llf |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in names or CASES:
        for row in CASES[name]():
            print("|", " | ".join(cells(row)), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
