"""The name under which each class is saved.

These names, and the keys of each class's state, are the file format. A class
may move or be renamed freely. A change of keys needs a new format version and
a migration in `restore`.
"""

from __future__ import annotations

from .._estimation import curve, design, estimate, layout, parameters, prediction
from .._inputs import factors, formula, sample
from .._links import BoxCoxOdds
from .._math import exponential, links, power, transformed
from .._models import boxcox, glm
from .._power import results as power_results
from .._power import structure
from .._results import bootstrap, lr, margins, mix, predictions, profile, selection

KINDS: dict[str, type] = {
    **{f"power:{name}": family for name, family in power.FAMILIES.items()},
    **{f"family:{name}": family for name, family in exponential.FAMILIES.items()},
    "transformed normal": transformed.TransformedNormal,
    "link": links.Link,
    "odds power": links.OddsPower,
    "odds link": BoxCoxOdds,
    "wall": links.Wall,
    "factor": factors.Factor,
    "block": formula.Block,
    "term": formula.Term,
    "formula": formula.Formula,
    "rows": sample.Rows,
    "sample": sample.Sample,
    "basis": design.Basis,
    "parameters": parameters.Parametrization,
    "runs": layout.Runs,
    "settings": estimate.Settings,
    "estimate": estimate.Estimate,
    "curve": curve.Curve,
    "predictor": prediction.Predictor,
    "box-cox model": boxcox.BoxCoxMix,
    "glm": glm.MixGLM,
    "logit model": glm.BoxCoxLogitMix,
    "results": mix.MixResults,
    "wrapped results": mix.MixResultsWrapper,
    "profile": profile.LambdaProfile,
    "k selection": selection.KSelection,
    "tol selection": selection.StartTolSelection,
    "lr test": lr.LRTest,
    "bootstrap": bootstrap.BootstrapResults,
    "prediction": predictions.PredictionResults,
    "margins": margins.MarginalEffects,
    "random part": structure.RandomPart,
    "power structure": structure.Structure,
    "power results": power_results.PowerTransformResults,
}
