"""Marginal effects in the response's own units."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._inference import intervals
from ..._inference.prediction import effects
from ..._inference.prediction.predictor import Predictor
from ..._inputs import arguments
from ..._inputs.formulas.variables import (
    Contrast,
    Slope,
    Variables,
    chosen,
    in_several_columns,
    middle,
)
from ..._inputs.new_data import NewData
from ..._inputs.sample import Rows, Sample
from ..._reports import summaries
from ..._reports.docstrings import summarizes
from ..._reports.tables import Summary
from ..._runtime import progress, warn
from ..._saving import Saved
from ..._types import Array
from .. import companions, notes
from ..hypotheses.wald import term_rows

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, repr=False)
class MarginalEffects(Saved):
    """
    Effects of the covariates on the mean response. Get one from ``get_margeff``.

    Attributes
    ----------
    margeff : ndarray
        One effect for each of `names`.
    margeff_cov : ndarray
        Their covariance, with the uncertainty of λ.
    names : list of str
        The columns of the design, or the variables and their levels.
    endog_name : str
        The response.
    at : str
        Where the effects were taken.
    method : str
        The kind of effect.
    df_resid : int or None
        The degrees of freedom of Student's t, or None for the normal.
    notes : tuple of str
        Reasons for caution, as the summary prints them.
    """

    margeff: Array
    margeff_cov: Array
    names: list[str]
    endog_name: str
    at: str
    method: str
    df_resid: int | None
    notes: tuple[str, ...] = ()

    @property
    def margeff_se(self) -> Array:
        """Standard errors, by the delta method."""
        return np.sqrt(np.diag(self.margeff_cov))

    @property
    def tvalues(self) -> Array:
        """Effects over their errors."""
        with np.errstate(invalid="ignore"):  # an elasticity at 0 is 0, with no error
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return intervals.two_sided(self.tvalues, self.df_resid)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """
        Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            Lower and upper limits, one row an effect.
        """
        critical = intervals.critical(arguments.probability("alpha", alpha), self.df_resid)
        return self.margeff[:, None] + np.outer(critical * self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """
        The effects as a table, with statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            One row an effect.
        """
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self.names, [_LABELS[self.method], *columns])

    @summarizes
    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the effects."""
        return summaries.of_margins(self, alpha)

    def __repr__(self) -> str:
        pairs = zip(self.names, self.margeff, strict=True)
        shown = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
        return f"<MarginalEffects ({self.method}): {shown}>"


def _by_column(
    res: Any, own: Predictor, at: str, relative: bool, dummy: bool
) -> tuple[Array, list[Slope | Contrast]]:
    """The design at which effects are taken, and a move for each of its columns."""
    if shared := in_several_columns(res._sample):
        warn(
            f"These effects take each column on its own, but {', '.join(map(repr, shared))} "
            f"enter{'s' * (len(shared) == 1)} more than one. Pass variables='all' for the effect "
            "of each variable through all of its columns.",
            ValueWarning,
        )
    binary = np.array(np.isin(own.exog, [0, 1]).all(0)) & dummy
    terms = [term.argmax(1).tolist() for term in term_rows(res).values()]
    levels = {j: columns for columns in terms if binary[columns].all() for j in columns}
    design = effects.design_of(own)
    design = design if at == "overall" else middle(design, own.rows["counts"], at)[None]
    moves: list[Slope | Contrast] = []
    for j, name in enumerate(res._parameters.coef_names):
        if j in levels:
            columns = np.array(levels[j])
            moves.append(Contrast(name, columns, np.zeros(len(columns)), 1.0 * (columns == j)))
        else:
            rates = design[:, [j]] if relative else np.ones((len(design), 1))
            moves.append(Slope(name, np.array([j]), rates))
    return design, moves


def _by_variable(
    res: Any, own: Predictor, at: str, relative: bool, dummy: bool, names: Any, sample: Sample
) -> tuple[Array, list[Slope | Contrast]]:
    """The same, with a move for each number and for each level of a factor."""
    parameters, frame, counts = res._parameters, sample.data.variables, own.rows["counts"]

    def exog_of(frame: pd.DataFrame) -> Array:
        return res.model._exog_of(NewData(sample, frame, True))

    if frame is None:
        columns = [*parameters.coef_names, *parameters.mass_names]
        data = Variables.of_columns(sample, own.exog, columns, counts, at, dummy)
    else:
        for factor in (f for formula in sample.formulas for f in formula.factors.values()):
            if not factor.inputs:
                raise ValueError(
                    f"{factor.code!r} reads no column of the data. For effects by variable, put "
                    "its values in the data."
                )
        data = Variables(sample, frame, exog_of, own.exog, counts, at, dummy)
    names, design = chosen(names, list(data.frame)), data.design()
    return design, [move for name in names for move in data.moves(name, relative)]


def _distinct(sample: Sample, own: Predictor) -> tuple[Sample, Predictor]:
    """Like rows once, unless a term reads the other rows."""
    factors, rows = (f for each in sample.formulas for f in each.factors.values()), sample.data
    if any(factor.context is not None for factor in factors):
        return sample, replace(own, rows={"counts": np.ones(len(own)), **own.rows})
    keys = 0 if rows.variables is None else hash_pandas_object(rows.variables, index=False)
    own, kept = effects.distinct(own, np.asarray(keys, np.uint64))
    extras = {role: values[kept] for role, values in rows.extras.items()}
    variables = None if rows.variables is None else rows.variables.iloc[kept]
    rows = Rows(rows.index[kept], rows.endog[kept], rows.exog[kept], None, extras, variables)
    return replace(sample, rows=rows), own


def _cautions(res: Any, method: str) -> tuple[str, ...]:
    link = getattr(res._parameters.response, "link", None)
    if getattr(link, "exact", "") != "log" or method.startswith("ey"):
        return ()
    if not res._sample.grouped or res.cov_re.iloc[0, 0] < 0.25:
        return ()
    return (
        "Under a log link the mean hangs on rare large groups. If the random effect is skewed or "
        "heavy-tailed these intervals are too short; those of method='eydx' are not.",
    )


@np.errstate(all="ignore")
@progress("Marginal effects", None)
def marginal_effects(
    res: Any, at: str, method: str, dummy: bool, variables: Any
) -> MarginalEffects:
    arguments.choice("at", at, ["overall", "mean", "median"])
    arguments.choice("method", method, _LABELS)
    parameters, own = res._parameters, res._own_rows(marginal=True)
    if not np.ptp(own.exog, axis=0).any():
        raise ValueError("The model has no covariates, so it has no marginal effects.")
    if variables is None and (parameters.basis.n_hurdle or parameters.mass_names):
        variables = "all"
    if at == "overall":
        notes.check_range(own.doubt(for_mean=True))
    sample, own = _distinct(res._sample, own)
    counts = own.rows["counts"]
    how = res, own, at, method.endswith("ex"), arguments.flag("dummy", dummy)
    design, moves = _by_column(*how) if variables is None else _by_variable(*how, variables, sample)
    if at != "overall":
        own = replace(own, rows={k: middle(v[:, None], counts, at) for k, v in own.rows.items()})
    own = effects.at_design(own, design)

    def measure(fit: Any) -> tuple[Array, Array]:
        rows = replace(own, parameters=fit._parameters, x=fit._estimate.x)
        each = effects.Effects(rows, method.startswith("ey"))
        found = [
            each.derivative(*move[1:]) if isinstance(move, Slope) else each.change(*move[1:])
            for move in finite
        ]
        gradient = np.array([pair[1] for pair in found]).reshape(len(found), len(rows.x))
        covariance = gradient @ companions.joint_covariance(fit) @ gradient.T
        return np.array([pair[0] for pair in found]), covariance

    if at != "overall":
        notes.check_range(own.doubt(for_mean=True))
    exists = np.array([np.isfinite(move[-1]).all() for move in moves])
    finite = list(compress(moves, exists))
    values, covariance = np.full(len(moves), np.nan), np.full((len(moves),) * 2, np.nan)
    if finite:
        values[exists], covariance[np.ix_(exists, exists)] = companions.with_errors(res, measure)
    if {"separation", "singular"}.intersection(res._estimate.flags):
        unknown = np.flatnonzero(np.isnan(res.bse_fe))
        blank = [np.isin(move.columns, unknown).any() for move in moves]
        covariance[blank] = covariance[:, blank] = np.nan
        notes.announce(res._estimate.flags)
    response, df = res._sample.endog_names[0], companions.raw_scale_df(res)
    names = [move.name for move in moves]
    return MarginalEffects(
        values, covariance, names, response, at, method, df, _cautions(res, method)
    )
