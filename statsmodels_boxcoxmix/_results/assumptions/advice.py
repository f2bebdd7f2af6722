"""The words for each fault, and its cure for the formula at hand."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..._inputs.sample import Sample
from ..._likelihood.errors.error_blocks import SigmaFormula, Visits
from ..._likelihood.parameters import Parametrization
from .additions import takes_sigma_formula
from .consequences import Move


def _listed(names: list[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


def _in_errors(move: Move) -> str:
    if move.kind != "coefficient" or not move.error > 0:  # an effect's error is only a rough one
        return ""
    count = abs(move.after - move.before) / move.error
    return f" ({count:.{int(count < 10)}f} standard errors)"


def of_move(move: Move) -> str:
    if move.kind == "lmbda":
        return f"That would move lmbda from {move.before:.2f} to about {move.after:.1f}"
    what, ratio = f"the {move.kind} of {move.name!r}", move.after / move.before
    if ratio < 0:
        return f"That would reverse the sign of {what}{_in_errors(move)}"
    if ratio > 2:
        return f"That would multiply {what} by about {float(f'{ratio:.2g}'):g}{_in_errors(move)}"
    verb = "enlarge" if ratio > 1 else "shrink"
    return f"That would {verb} {what} by about {abs(ratio - 1):.0%}{_in_errors(move)}"


def _refit_with(argument: str, parameters: Parametrization) -> str:
    """For an argument that fixed effects do not take."""
    instead = "mixing='smooth', mundlak=True and " * parameters.mixing.conditional
    return f"Refit with {instead}{argument}"


def for_sigma(names: list[str], sample: Sample, parameters: Parametrization) -> tuple[str, str]:
    """The fault, and its cure."""
    own = sample.sides.get("sigma_formula")
    terms = [term.name for term in own.terms if term.factors] if own else []
    argument = f"sigma_formula={'~ ' + ' + '.join(dict.fromkeys([*terms, *names]))!r}"
    cure = _refit_with(argument, parameters) + ", by from_formula" * (sample.formula is None)
    return f"the errors' variance depends on {_listed(names)}", cure


def for_effects(names: list[str], sample: Sample, parameters: Parametrization) -> tuple[str, str]:
    takes_fixed = parameters.response.plain and not (parameters.error_blocks or sample.slopes)
    cure = "Refit with mundlak=True" + ", or with mixing='fixed'" * takes_fixed
    return f"the groups' effects are correlated with {_listed(names)}", cure


class Curve(NamedTuple):
    """A covariate whose effect is not a straight line."""

    code: str
    log_suffices: bool
    n_values: int

    def term(self, has_random_slope: bool) -> str:
        """What to write in its place."""
        if has_random_slope:  # which needs the covariate itself among the terms
            powers = range(2, min(self.n_values, 4))
            return " + ".join([self.code, *(f"I({self.code}**{power})" for power in powers)])
        if self.log_suffices:
            return f"np.log({self.code})"
        return f"C({self.code})" if self.n_values <= 6 else f"cr({self.code}, df=5)"


def _rewritten(text: str, terms: dict[str, str]) -> str | None:
    """The formula with new terms for old; None if it does not spell out the old ones."""
    response, _, right = text.partition("~")
    for old, new in terms.items():
        if new.startswith(f"{old} + "):
            bar = re.search(r"\+\s*\([^()]*\||$", right)  # the powers go before the random terms
            end = bar.start() if bar else len(right)
            right = f"{right[:end]}{new.removeprefix(old)} {right[end:]}"
            continue
        spelling = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", old)))
        parts = re.split(rf"(?<![\w.'\"]){spelling}(?![\w.'\"(])", right)
        if len(parts) == 1:
            return None
        right = new.join(parts)
    return " ".join(f"{response}~{right}".split())


def for_curves(curves: list[Curve], sample: Sample) -> tuple[str, str]:
    slopes = [*sample.slopes, *sample.inner_slopes]
    terms = {own.code: own.term(own.code in slopes) for own in curves}
    text = _rewritten(sample.formula.text, terms) if sample.formula else None
    changes = " and ".join(f"{new} in place of {old}" for old, new in terms.items())
    cure = f"Refit with {changes}" if text is None else f"Refit with the formula {text!r}"
    subject = "effect of {} is" if len(terms) == 1 else "effects of {} are"
    return f"the {subject.format(_listed(list(terms)))} not linear on the model's scale", cure


def for_calibration(
    observed: float, expected: float, sample: Sample, parameters: Parametrization
) -> tuple[str, str, str]:
    """The fault, its consequence and its cure."""
    ours, theirs = (f"{v:.0f}" if 1e4 < abs(v) < 1e9 else f"{v:.4g}" for v in (expected, observed))
    fault = f"the model's mean of {sample.endog_names[0]!r} is {ours}, and the data's is {theirs}"
    if parameters.response.normal_errors:
        cure = "report medians (which='median'), or model the mean by mixglm with a log link"
    else:
        cure = "predict for known groups only, or fit k_mass=1 with the groups as clusters"
    if parameters.free.size and not parameters.free[0]:
        cure = f"refit with lmbda=None, which estimates it; or else {cure}"
    elif sample.grouped and not (parameters.mixing.free or parameters.mixing.conditional):
        cure = f"refit with mixing='smooth', which allows any random effect; or else {cure}"
    cure = cure[0].upper() + cure[1:]
    return fault, "Predicted means and marginal effects are off likewise", cure


def after_others(cure: str) -> str:
    return f"Cure the other faults first. If this one remains, {cure[0].lower()}{cure[1:]}"


def for_serial(
    correlation: float, sample: Sample, parameters: Parametrization
) -> tuple[str, str, str]:
    time = sample.sources.get("time")
    order = f"in {time!r}" if time else "in the order of the rows"
    fault = f"a group's successive residuals, {order}, have a correlation of {correlation:.2f}"
    consequence = "Default errors allow for this, but a cure gives better estimates and forecasts"
    slope = f"a random slope in {time or 'time'}"
    refused = (
        sample.inner_labels is not None or parameters.separate or parameters.mixing.fixed_nodes
    )
    if refused or not parameters.response.plain:
        return fault, consequence, f"Refit with {slope}"
    if sample.correlation:
        return fault, consequence, f"Refit with {slope}, or with correlation='unstructured'"
    argument = "" if time else " (and time=, if the rows are not in order of time)"
    return fault, consequence, _refit_with(f"correlation='ar1'{argument}, or {slope}", parameters)


def why_not(check: str, sample: Sample, parameters: Parametrization) -> str:
    """Why a check does not apply."""
    layout = parameters.layout
    if check in ("serial", "correlated_effects") and not sample.grouped:
        return "the model has no groups of several rows"
    if check in ("serial", "heteroskedastic") and layout.block(Visits):
        return "the visits' covariance is already free"
    if check == "serial":
        repeated = sample.nobs > sample.n_rows
        return "repeated rows have no order" if repeated else "the groups are too few or too short"
    if check == "heteroskedastic" and not takes_sigma_formula(parameters):
        return "this model takes no sigma_formula"
    if check == "heteroskedastic" and layout.block(SigmaFormula):
        return "sigma_formula has every covariate that could be tested"
    if check == "correlated_effects" and parameters.mixing.conditional:
        return "fixed effects may be correlated with the covariates"
    if check == "correlated_effects":
        return "the model lacks no group means, unless ones that only record missed visits"
    kind = "numeric covariate that enters as a line" if check == "nonlinear" else "covariate"
    return f"there is no {kind} with enough rows to test"
