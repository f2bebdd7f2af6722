"""Regression with a transformed response and unobserved heterogeneity, for statsmodels."""

from . import datasets
from ._models import model_records as _model_records  # noqa: F401  (registers how to save)
from ._models.boxcox import BoxCoxMix, boxcoxmix
from ._models.glm import BoxCoxLogitMix, MixGLM, boxcox_logitmix, mixglm
from ._models.power_transform import power_transform
from ._models.statsmodels_links import BoxCoxOdds
from ._results import result_records as _result_records  # noqa: F401
from ._results.assumptions.assumption_checks import AssumptionChecks
from ._results.comparison import compare
from ._results.hypotheses.bootstrap import BootstrapResults
from ._results.hypotheses.lr import LRTest
from ._results.influence import GroupInfluence
from ._results.mix import MixResults, MixResultsWrapper
from ._results.power.results import PowerTransformResults
from ._results.prediction.marginal_effects import MarginalEffects
from ._results.prediction.marginal_means import MarginalMeans
from ._results.prediction.predictions import PredictionResults
from ._results.profile import LambdaProfile
from ._results.selection import KSelection, StartTolSelection
from ._results.table_column import TableColumn, table_column
from ._transforms import bcn, box_cox, inv_bcn, inv_box_cox, inv_yeo_johnson, yeo_johnson

__version__ = "0.3.0"

__all__ = [
    "AssumptionChecks",
    "BootstrapResults",
    "BoxCoxLogitMix",
    "BoxCoxMix",
    "BoxCoxOdds",
    "GroupInfluence",
    "KSelection",
    "LRTest",
    "LambdaProfile",
    "MarginalEffects",
    "MarginalMeans",
    "MixGLM",
    "MixResults",
    "MixResultsWrapper",
    "PowerTransformResults",
    "PredictionResults",
    "StartTolSelection",
    "TableColumn",
    "bcn",
    "box_cox",
    "boxcox_logitmix",
    "boxcoxmix",
    "compare",
    "datasets",
    "inv_bcn",
    "inv_box_cox",
    "inv_yeo_johnson",
    "mixglm",
    "power_transform",
    "table_column",
    "yeo_johnson",
]
