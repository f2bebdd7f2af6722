"""The name under which each class is saved.

These names, and the keys of each class's state, are the file format. A class
may move or be renamed freely. A change of keys needs a new format version and
a migration in `restore`.
"""

from __future__ import annotations

from .._families import exponential, inverse_links, transformations, transformed
from .._inference import curve, estimate, predictor
from .._inputs import factors, formula, power_structure, sample
from .._likelihood import design, layout, parameters
from .._likelihood.mixing import nodes, points
from .._models import boxcox, glm
from .._models.statsmodels_links import BoxCoxOdds
from .._results import bootstrap, lr, margins, mix, power_results, predictions, profile, selection

KINDS: dict[str, type] = {
    **{f"power:{name}": family for name, family in transformations.FAMILIES.items()},
    **{f"family:{name}": family for name, family in exponential.FAMILIES.items()},
    "transformed normal": transformed.TransformedNormal,
    "link": inverse_links.Link,
    "odds power": inverse_links.OddsPower,
    "odds link": BoxCoxOdds,
    "np": points.MassPoints,
    "gq": nodes.QuadratureNodes,
    "wall": inverse_links.Constraint,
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
    "predictor": predictor.Predictor,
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
    "random part": power_structure.RandomPart,
    "power structure": power_structure.Structure,
    "power results": power_results.PowerTransformResults,
}
