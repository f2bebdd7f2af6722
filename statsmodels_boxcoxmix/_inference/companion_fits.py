"""The companion fits, from which a fit's default errors are worked out. All hold λ at its value.

They are mixtures of one, two and three normals, and of as many as the fit has components. Where
the spread of a normal cannot be told from σ, they are the fits with fewer mass points.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._fitting import support
from .._fitting.one_point import one_point_fits
from .._fitting.problem import Problem
from .._fitting.search import bins
from .._fitting.search.normal_components import blurred, climbed, narrowed
from .._fitting.search.subsamples import carried, samples
from .._fitting.tuning import RACE_STEPS, START_TOL
from .._likelihood.kernel import Kernel
from .._likelihood.layout import Runs
from .._likelihood.mixing import MIXINGS
from .._likelihood.parameters import Parametrization
from .._types import Array
from .estimate import Estimate

TOL = 1e-3  # of a companion's log-likelihood
_MOST_GROWN = 3  # components; further ones seldom gain weight, and hardly change the errors


def spread_identified(kernel: Kernel) -> bool:
    """Whether Gaussian effects can be told from a row's own error."""
    design, response = kernel.design, kernel.response
    if design.counts.max() > 1:
        return True
    binary = (
        getattr(response, "name", "") == "Binomial" and np.max(kernel.rows.get("weights", 1)) <= 1
    )
    return not (response.n_scale or binary)


class CompanionFits:
    """The candidates of one fit: `runs` holds the best for each K.

    ``rivals`` are fits of the same model with other K, which save searching for those again.
    """

    def __init__(
        self,
        parameters: Parametrization,
        kernel: Kernel,
        fit: Estimate,
        rivals: Sequence[Runs] = (),
    ) -> None:
        self.smooth = parameters.mixing.gaussian or spread_identified(kernel)
        self.options = fit.settings.options
        mixing, separate = MIXINGS["smooth" if self.smooth else "np"], parameters.separate
        self.family = replace(parameters, mixing=mixing, separate=separate and not self.smooth)
        own = Problem.of(parameters, kernel)
        kernel = kernel.with_common_sigma() if separate and self.smooth else kernel
        shapes = np.repeat(own.layout.shape(fit.x)[:, None], 2, axis=1)
        self.problem = replace(Problem.of(self.family, kernel), bounds=shapes)
        if own.layout == self.problem.layout:  # likelihoods compare on one quadrature rule
            self.problem = self.problem.refined(fit.x)
        self.bounds = own.bounds if own.free_shapes.any() else None
        levels = samples(replace(self.problem, bounds=own.bounds))  # the search's own subsamples
        self.levels = [self.problem.on(level.kernel) for level in levels]
        self.runs: dict[int, Runs] = {}
        self._sampled: dict[int, float] = {}  # their log-likelihoods on the first subsample
        self._problems: dict[int, Problem] = {}  # of those with their own quadrature rule
        usable = own.layout == self.problem.layout and len(self.levels) > 1
        self._rivals = {own.layout.k(run.x): run for run in rivals if usable}
        self._search(own, fit)
        if parameters.mixing.fixed_nodes and self.smooth and 1 in self.runs:
            # The fixed nodes will be checked against this fit, so it needs accurate quadrature.
            exact = replace(self.problem, k=1).refined(self.runs[1].x[0])
            self.runs[1], self._problems[1] = exact.newton(self.runs[1].x, RACE_STEPS, TOL), exact

    def problem_of(self, run: Runs) -> Problem:
        """The problem whose maximum is this candidate."""
        k = self.problem.layout.k(run.x)
        return self._problems.get(k) or replace(self.problem, k=k)

    def at_own_lmbda(self, run: Runs) -> Runs:
        """A candidate with λ free, by which it is weighed.

        With few rows, mass points can draw λ to where only they fit well.
        """
        if self.bounds is None:
            return run
        problem = replace(self.problem, k=self.problem.layout.k(run.x), bounds=self.bounds)
        free = problem.newton(run.x, RACE_STEPS, TOL)
        return free if free.llf[0] > run.llf[0] and not problem.collapsed(free.x)[0] else run

    def _search(self, own: Problem, fit: Estimate) -> None:
        """Find the candidate with the fit's K (or one fewer), then grow those from K = 1."""
        x, layout = fit.x, own.layout
        if fit.n_distinct < own.k:
            x = support.distinct(own, x, fit.llf, 1e-4)[0]
        k, same_family = layout.k(x), layout == self.problem.layout
        if same_family and "spike" not in fit.flags:
            self.runs[k] = fit.best if k == own.k else replace(fit.best, x=x[None])
        if same_family and k > _MOST_GROWN + 1:
            self._add(support.merged(own, x, support.neighbours(layout, x)))
        elif not same_family and own.mixing.free and k > 1:
            places = np.delete(layout.places(x), np.s_[layout.n_effects : layout.n_own], axis=-1)
            masses = np.exp(layout.log_masses(x))
            points = replace(layout, separate=False).with_mixture(x, places, masses)
            self._add(blurred(self._first(k), points[None]))
        most = min(_MOST_GROWN, own.kernel.design.n_groups if self.smooth else k - 1)
        run = None
        for size in range(1, most + 1):
            before = run
            run = (
                self.runs[size] if same_family and size in self.runs else self._grown(before, size)
            )
            gain = np.inf if before is None else run.llf[0] - before.llf[0]
            # If this component gained little, the next would have no weight either.
            if not np.isfinite(run.x).all() or abs(gain) < 2:
                break

    def _hopeless(self, lead: float, run: Runs, rival: Runs) -> bool:
        """Whether a rival's lead in log-likelihood leaves a candidate no weight."""
        log_n = np.log(self.problem.kernel.design.freq.sum())
        return bool(lead > log_n * max(rival.x.size - run.x.size, 0) + 5)

    def _is_behind(self, sample: Problem, run: Runs, rival: Runs) -> bool:
        """The same, judged on a subsample, with an allowance for its sampling error."""
        scale = self.problem.kernel.design.freq.sum() / sample.kernel.design.freq.sum()
        return self._hopeless((sample.value(rival.x)[0] - run.llf[0] - 5) * scale, run, rival)

    def _first(self, k: int) -> Problem:
        return replace(self.levels[0], k=k)

    def _grown(self, smaller: Runs | None, k: int) -> Runs:
        if smaller is not None:
            return self._add(narrowed(self._first(k), smaller.x[0]))
        shapes = self.problem.bounds[:1, 0]
        start = one_point_fits(self._first(1), shapes if shapes.size else None).x
        return self._add(blurred(self._first(1), start) if self.smooth else start)

    def _add(self, starts: Array) -> Runs:
        """Fit a candidate from these starts, on ever more of the data."""
        k = self.problem.layout.k(starts)
        levels = [replace(level, k=k) for level in self.levels]
        if (run := self._rivals.get(k)) is None:
            tol = TOL if len(levels) == 1 else START_TOL
            run = climbed(levels[0], starts, self.options, keep=2, tol=tol).best()
            again = k in self.runs and abs(run.llf[0] - self._sampled.get(k, np.inf)) < 0.05
            if again and len(levels) > 1:
                return self.runs[k]  # this maximum has been refitted on all the data already
            self._sampled[k] = run.llf[0]
        elif any(self._hopeless(r.llf[0] - run.llf[0], run, r) for r in self.runs.values()):
            return run
        else:
            levels, x = levels[-1:], run.x.copy()
            self.problem.layout.shape(x)[:] = self.problem.bounds[:, 0]
            run = levels[0].newton(x, RACE_STEPS, TOL)
        for last, level in pairwise(levels):
            if any(self._is_behind(last, run, rival) for rival in self.runs.values()):
                return replace(run, llf=np.array([-np.inf]))
            x = bins.refitted(level, carried(level, run.x))
            run = level.newton(x, RACE_STEPS, TOL if level is levels[-1] else 1.0)
        best = self.runs[k].llf[0] if k in self.runs else -np.inf
        if run.llf[0] > best and not self.problem.collapsed(run.x)[0]:
            self.runs[k] = run
        return self.runs.get(k, run)
