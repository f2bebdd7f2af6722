"""How results are saved."""

from __future__ import annotations

from typing import Any

from .._inference.curve import Curve
from .._inference.prediction.forecasts import History
from .._inference.prediction.posterior import GroupEffects
from .._inference.prediction.predictor import Predictor
from .._inputs.model_core import ModelCore
from .._saving.estimate_records import (
    from_blocks,
    read_estimate,
    read_widening,
    to_blocks,
    write_estimate,
    write_widening,
)
from .._saving.registry import Fields, register, register_attributes
from .hypotheses.bootstrap import BootstrapResults
from .hypotheses.lr import LRTest
from .influence import GroupInfluence
from .mix import MixResults, MixResultsWrapper
from .prediction.predictions import PredictionResults
from .profile import LambdaProfile
from .selection import KSelection, StartTolSelection

# Computed from the data, and saved if they have been.
_KEPT = {
    "posterior": "_weights",
    "entropy": "_entropy",
    "profile": "_curve",
    "grid": "_grid",
    "group_effects": "_effects",
    "selection": "_rivals",
    "history": "_history",
    "row_digests": "_row_digests",
    "masses": "_masses",
    "null": "_null",
    "gradient_function": "_gradient_function",
    "checks": "_checks",
}
_PREDICTED = {key: f"_{key}" for key in ("index", "complete", "mean", "df", "widening", "mean_df")}
_PREDICTED |= {"se_mean": "_error", "which": "_which"}


def _write_fit(fit: MixResults) -> Fields:
    kept = {key: vars(fit)[name] for key, name in _KEPT.items() if name in vars(fit)}
    if fit._sample.rows is not None or fit._parameters.mixing.on_points:
        kept.pop("group_effects", None)
    if fit._sample.rows is not None:
        for key in ("posterior", "history", "row_digests"):
            kept.pop(key, None)
    if (history := kept.get("history")) is not None:
        drift = to_blocks(fit._parameters, history.drift.swapaxes(1, 2))
        kept["history"] = vars(history) | {"drift": drift}
    if fit.cov_type == "auto" or "_widening" in vars(fit):
        widening = write_widening(fit._parameters, fit._widening)
        kept["widening"] = widening | {"fits": fit._companions}
    if (effects := kept.get("group_effects")) is not None:
        drift = to_blocks(fit._parameters, effects.drift.swapaxes(1, 2))
        kept["group_effects"] = _write_effects(effects) | {"drift": drift}
    kept["faults"] = vars(fit).get("_faults")  # None until the assumptions have been checked
    return {"model": fit.model, "estimates": write_estimate(fit._parameters, fit._estimate), **kept}


def _write_effects(effects: GroupEffects) -> Fields:
    return {
        "weights": effects.weights,
        "atoms": effects.atoms,
        "covariance": effects.covariance,
        "unseen": effects.unseen,
    }


def _read_fit(
    model: ModelCore, estimates: Fields, widening: Any = None, faults: Any = False, **kept: Any
) -> MixResults:
    parameters = model._parameters
    fit = MixResults(model, read_estimate(parameters, estimates))
    if effects := kept.get("group_effects"):
        drift = from_blocks(parameters, effects["drift"]).swapaxes(1, 2)
        kept["group_effects"] = GroupEffects(**effects | {"drift": drift})
    if history := kept.get("history"):
        drift = from_blocks(parameters, history["drift"]).swapaxes(1, 2)
        kept["history"] = History(**history | {"drift": drift})
    fit.__dict__.update({_KEPT[key]: value for key, value in kept.items()})
    if faults is not None:  # a file from before the checks lacks the key, and keeps its flags
        fit._faults = faults or {}
    if widening is not None:
        fit._widening = read_widening(parameters, widening)
        fit._companions = widening["fits"]
    if "profile" in kept and fit._sample.rows is not None:
        fit._attached(fit._curve)
    return fit


def _write_prediction(prediction: PredictionResults) -> Fields:
    first = prediction._parts[0][1]
    parts = [
        {"places": places, "exog": rows.exog, "columns": rows.rows}
        | {"group_effects": rows.posterior and _write_effects(rows.posterior)}
        for places, rows in prediction._parts
    ]
    own = {key: getattr(prediction, name) for key, name in _PREDICTED.items()}
    blocks = to_blocks(first.parameters, first.x)
    return {"specification": first.parameters, "blocks": blocks, "parts": parts, **own}


def _read_prediction(specification: Any, blocks: Fields, parts: list[Fields], **own: Any) -> Any:
    def predictor(part: Fields) -> Predictor:
        effects = part["group_effects"] and GroupEffects(**part["group_effects"])
        return Predictor(specification, x, part["exog"], part["columns"], effects)

    x, figures = from_blocks(specification, blocks), {_PREDICTED[key]: own[key] for key in own}
    return PredictionResults(
        _parts=[(part["places"], predictor(part)) for part in parts], **figures
    )


register("MixResults", MixResults, _write_fit, _read_fit)
register(
    "MixResultsWrapper", MixResultsWrapper, lambda fit: {"results": fit._results}, MixResultsWrapper
)
register("PredictionResults", PredictionResults, _write_prediction, _read_prediction)
register(
    "LambdaProfile",
    LambdaProfile,
    lambda profile: {"results": profile._results, "response": profile._response},
    LambdaProfile,
)
register_attributes("KSelection", KSelection, "fits criterion")
register_attributes("StartTolSelection", StartTolSelection, "table lmbda best")
register_attributes("LRTest", LRTest, "statistic pvalue df hypothesis draws n_failed")
register_attributes("BootstrapResults", BootstrapResults, "params draws kind n_failed")
register_attributes("GroupInfluence", GroupInfluence, "dfbeta dfbetas distance d_lmbda refitted")
register_attributes("curve", Curve, "lmbda llf bounds error interpolate points level_sets")
