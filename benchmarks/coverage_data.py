"""The simulated data of the coverage study, and the truth about them.

To add a kind of response, subclass `Response`.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import interpolate, special, stats
from simulation import NODES, WEIGHTS

import statsmodels_boxcoxmix as bcm

COVARIATES = ["within", "between"]
VISITS = 10  # the rows of each group, in the designs whose rows are correlated
Pair = np.ndarray
Measures = dict[str, float]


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


def autoregressive(shape: tuple[int, ...], rho: float, rng: np.random.Generator) -> np.ndarray:
    """Stationary AR(1) series of variance 1, along the last axis."""
    series = rng.standard_normal(shape)
    for t in range(1, shape[-1]):
        series[..., t] = rho * series[..., t - 1] + np.sqrt(1 - rho**2) * series[..., t]
    return series


class Response:
    """How y follows a row's covariates ``x`` and its group's standardized effects ``z``.

    Each is a pair of arrays, and all four broadcast together.
    """

    level, beta, spread = 0.0, 0.4, 1.0
    has_lmbda = False
    rows: int | None = None  # in each group, if the design needs groups of one size
    persistence = 0.0  # the autocorrelation of the covariate that varies within groups

    def covariate(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if self.rows is None:
            return rng.standard_normal(n)
        return autoregressive((n // self.rows, self.rows), self.persistence, rng).ravel()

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
        return {"y": self._raw(self.eta(x, z) + self.sd(x) * self.errors(z, rng))}

    def sd(self, x: Pair) -> Any:
        """The standard deviation of a row's error."""
        return self.sigma

    def errors(self, z: Pair, rng: np.random.Generator) -> np.ndarray:
        """One for each row, with variance 1."""
        return rng.standard_normal(z.shape[1])

    def _raw(self, t: np.ndarray) -> np.ndarray:
        return np.maximum(1 + t / 2, 0.01) ** 2

    def mean(self, x: Pair, z: Pair) -> np.ndarray:
        return self._raw(self.eta(x, z)) + (self.sd(x) / 2) ** 2

    def model(self, data: pd.DataFrame, **options: Any) -> Any:
        return bcm.boxcoxmix("y ~ within + between", data, **options, **self.options)

    def coefficients(self, res: Any, x: Pair, z: Pair) -> np.ndarray:
        """The best linear ones for the response transformed by the estimated λ."""
        etas = np.sort(self.eta(x, z), axis=1)[:, 10::20]  # fifty typical groups
        y = self._raw(etas[..., None] + np.multiply.outer(self.sd(x), NODES))
        t = (special.boxcox(y, res.lmbda) @ WEIGHTS).mean(1)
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


class Serial(TransformedNormal):
    """AR(1) errors, and a covariate that is as persistent."""

    rows, persistence = VISITS, 0.8

    def errors(self, z: Pair, rng: np.random.Generator) -> np.ndarray:
        return autoregressive((z.shape[1] // VISITS, VISITS), 0.8, rng).ravel()


class Independent(TransformedNormal):
    """The same covariate, with the errors that the model assumes."""

    rows, persistence = VISITS, 0.8


class OmittedSlope(Independent):
    def eta(self, x: Pair, z: Pair) -> np.ndarray:
        return super().eta(x, z) + 0.3 * z[1] * x[0]


class SigmaByGroup(Independent):
    def errors(self, z: Pair, rng: np.random.Generator) -> np.ndarray:
        return super().errors(z, rng) * np.exp(0.4 * z[1] - 0.4**2)


class SigmaByCovariate(Independent):
    """The variance is least in the middle of the covariate's range. λ is known."""

    has_lmbda = False

    def sd(self, x: Pair) -> np.ndarray:
        return self.sigma * np.sqrt(0.2 + 0.8 * x[0] ** 2)


class Overdispersed(Poisson):
    """Each row's rate is multiplied by a gamma variable of mean 1 and variance 0.5."""

    level, rows, persistence = 2.0, VISITS, 0.8

    def draw(self, x: Pair, z: Pair, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"y": rng.poisson(self.mean(x, z) * rng.gamma(2, 0.5, x.shape[1]))}


class LogLinearSigma(TransformedNormal):
    def sd(self, x: Pair) -> np.ndarray:
        return self.sigma * np.exp(0.4 * x[0] - 0.2 * x[1])


class Unstructured(TransformedNormal):
    """Four visits, with variances and correlations that follow no simple pattern."""

    rows = 4
    factor = np.array([[1, 0, 0, 0], [0.5, 0.6, 0, 0], [-0.2, 0.7, 0.8, 0], [0.4, 0.1, 0.5, 0.8]])

    def errors(self, z: Pair, rng: np.random.Generator) -> np.ndarray:
        errors = rng.standard_normal((z.shape[1] // self.rows, self.rows)) @ self.factor.T
        return errors.ravel() / np.sqrt(np.sum(self.factor**2) / self.rows)


class Nested(TransformedNormal):
    """Three units of three rows in each group. Half of the errors' variance is the units'."""

    rows, sigma = 9, 0.7

    def errors(self, z: Pair, rng: np.random.Generator) -> np.ndarray:
        units = rng.standard_normal(z.shape[1] // 3).repeat(3)
        return (units + super().errors(z, rng)) / np.sqrt(2)

    def model(self, data: pd.DataFrame, groups: str, **options: Any) -> Any:
        formula = f"y ~ within + between + (1 | {groups}/unit)"
        return bcm.boxcoxmix(formula, data.assign(unit=data["time"] // 3), **options)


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
FAULTS = {  # which the fitted model leaves out
    "AR(1)": Serial(),
    "omitted slope": OmittedSlope(),
    "σ by group": SigmaByGroup(),
    "σ by covariate": SigmaByCovariate(lmbda=0.5),
    "overdispersion": Overdispersed(),
}
ERROR_MODELS = {  # which it includes
    "sigma_formula": LogLinearSigma(sigma_formula="~ within + between"),
    "ar1": Serial(correlation="ar1", time="time"),
    "unstructured": Unstructured(correlation="unstructured", time="time"),
    "nested": Nested(),
}


def place(limits: Any, truth: Any) -> np.ndarray:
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
        x = np.array([response.covariate(len(codes), rng), rng.permutation(len(sizes))[codes] % 2])
        self.x, self.population = x[..., None], np.array([INTERCEPTS[intercept], SECOND])
        z = rng.choice(self.population, len(sizes), axis=1)[:, codes]
        self.means = response.mean(x, z)
        self.data = pd.DataFrame(x.T, columns=COVARIATES).assign(
            group=codes,
            time=np.concatenate(list(map(np.arange, sizes))),
            **response.draw(x, z, rng),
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
        found = dict(zip(COVARIATES, place(res.conf_int().loc[COVARIATES], truth), strict=True))
        return found | {"failed": 1.0 - res.converged, "K": res.k_mass}

    def squared_error(self, res: Any) -> float:
        """Of the group-level coefficient, taken back to the true λ's scale."""
        truth = self.response.coefficients(res, self.x, self.population)[1]
        return (self.response.beta * (res.params["between"] / truth - 1)) ** 2

    def effects(self, res: Any) -> Measures:
        places = place(res.get_margeff().conf_int(), self.true_effects)
        return {f"effect {name}": own for name, own in zip(COVARIATES, places, strict=True)}

    def shape_and_groups(self, res: Any) -> Measures:
        """The intervals for λ, and for each group's mean."""
        found = {}
        if self.grouped:
            firsts = self.data.drop_duplicates("group")
            places = place(res.get_prediction(firsts).conf_int(), self.means[firsts.index])
            found["group mean"] = np.mean(np.abs(places) <= 1)
        return found | self.shape(res)

    def shape(self, res: Any) -> Measures:
        if not self.response.has_lmbda:
            return {}
        return {"λ": place(res.profile.conf_int(), self.response.lmbda).item()}
