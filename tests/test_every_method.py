"""Every public member of the results, on every kind of model that is allowed."""

import inspect
import pickle
import re

import numpy as np
import pytest
from matplotlib import pyplot

import statsmodels_boxcoxmix as bcm

from .error_models import visits
from .helpers import F, quiet

AR1, NORMAL = {"correlation": "ar1", "time": "t"}, {"mixing": "normal"}
SMOOTH, SIGMA = {"mixing": "smooth", "k_mass": 2}, {"sigma_formula": "~ x"}
KINDS = {
    "np": ("y ~ x + f + (1 | g)", {"k_mass": 2}),
    "ungrouped": ("y ~ x + f", {"k_mass": 2, **SIGMA}),
    "gq": ("y ~ x + f + (1 | g)", {"mixing": "gq", "freq_weights": "n"}),
    "slopes": ("y ~ x + f + (x | g)", {"mundlak": True, **SMOOTH}),
    "classes": (
        "y ~ x + f + (1 | g)",
        {"k_mass": 2, "variance": "separate", "mass_formula": "~ h"},
    ),
    "fixed": ("y ~ x + f + (1 | g)", {"mixing": "fixed", "var_weights": "w"}),
    "hurdle": ("zeros ~ x + f + (1 | g)", {"hurdle": "~ 1", "k_mass": 1, **SIGMA}),
    "limited": ("y.round() ~ x + f + (1 | g)", {"censored": (None, 25), "resolution": 1, **NORMAL}),
    "ar1": ("y ~ x + f + (1 | g)", {"k_mass": 2, "var_weights": "w", **AR1}),
    "ar1 in row order": ("y ~ x + f + (1 | g)", {"correlation": "ar1", **NORMAL, **SIGMA}),
    "unstructured": ("y ~ x + f + (1 | g)", {"correlation": "unstructured", "time": "t"}),
    "nested": ("y ~ x + f + (x | g) + (1 | g:inner)", {**NORMAL, **SIGMA}),
    "poisson": ("count ~ x + f + (1 | g)", {"family": F.Poisson(), **NORMAL}),
    "odds": ("count + misses ~ x + f + (1 | g)", {"k_mass": 2}),
}
ARGUMENTS = {
    "bootstrap": (2,),
    "f_test": ("x = 0",),
    "info_criteria": ("icl",),
    "t_test": ("x = 0",),
    "t_test_pairwise": ("f",),
    "test_k": (1,),
    "test_lmbda": (1,),
    "wald_test": ("x = 0",),
}
# What a kind of model lacks is refused with a message that says so.
LACKED = {
    "cov_re_inner": "nested groups",
    "cov_resid": "unstructured",
    "optimality_gap": "gradient function",
    "plot_gradient": "gradient function",
    "plot_groups": "groups",
    "profile": "no lmbda",
    "test_lmbda": "no lmbda",
    "test_k": "mixing|mass",
}
CHECKED_BELOW = {"initialize", "load", "remove_data", "save"}


def data():
    rows = visits(groups=18).query("t < 5").reset_index(drop=True)
    count = np.random.default_rng(0).poisson(rows.y / 3)
    columns = {"zeros": rows.y * (rows.w > 0.8), "count": count, "misses": 20 - count}
    return rows.assign(h=rows.g % 4, n=1 + rows.index % 2, **columns)


def fit(kind, rhs="x + f"):
    formula, options = KINDS[kind]
    build = {"poisson": bcm.mixglm, "odds": bcm.boxcox_logitmix}.get(kind, bcm.boxcoxmix)
    return build(formula.replace("x + f", rhs), data(), **options).fit()


@pytest.mark.parametrize("kind", KINDS)
@quiet()
def test_every_member_works(kind):
    res, rows = fit(kind), data()
    arguments = ARGUMENTS | {"logpdf": (rows,), "predict_posterior": (rows,)}
    arguments["compare_lr_test"] = (fit(kind, "x"),)
    for name in {name for name in dir(bcm.MixResults) if name[0] != "_"} - CHECKED_BELOW:
        try:
            member = getattr(res, name)
            value = member(*arguments.get(name, ())) if inspect.ismethod(member) else member
        except ValueError as error:
            assert name in LACKED, f"{name}: {error}"
            assert re.search(LACKED[name], str(error)), name
        else:
            assert value is not None or name in ("gamma", "lmbda", "selection", "sigma"), name
        pyplot.close("all")

    assert np.isfinite([*res.bse_fe, *res.resid_quantile, *res.logpdf(rows)]).all()
    if kind != "ungrouped":  # whose fitted values use each row's own posterior
        assert res.predict(rows).to_numpy() == pytest.approx(res.fittedvalues)
    if kind != "gq":  # new rows have no frequencies
        assert res.predict_posterior(rows).to_numpy() == pytest.approx(res.posterior, abs=1e-6)
    assert len(bcm.compare([res, arguments["compare_lr_test"][0]])) == 2

    new = rows.assign(g=rows.g + 9, x=rows.x + 0.1, t=rows.t + 5 * (kind == "ar1"))

    def answers(own):
        means = own.get_means(at={"x": [1.5, 2.5]}, by="f", data=new, marginal=False)
        frames = own.get_prediction(new).summary_frame(), means.contrast("x").summary_frame()
        return np.concatenate([frame.to_numpy(float).ravel() for frame in frames]), str(
            own.summary()
        )

    if res.model.lmbda_bounds:  # remove_data() computes the table, which may find a higher ridge
        assert np.isfinite(res.profile.table.llf).all()
    numbers, summary = answers(res)
    assert np.isfinite(numbers).all()
    for _ in range(2):
        loaded = answers(pickle.loads(pickle.dumps(res)))
        assert loaded == (pytest.approx(numbers, rel=1e-6), summary)
        res.remove_data()
