"""statsmodels' names for covariances, against statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm

from .helpers import F, model_of, panel

CLUSTERS = panel().g // 3
KINDS = [
    ("nonrobust", None),
    ("HC0", None),
    ("HC1", None),
    ("cluster", {"groups": CLUSTERS}),
    ("cluster", {"groups": CLUSTERS.to_numpy(), "use_correction": False}),
]


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), KINDS)
def test_one_point_is_least_squares(panel, cov_type, cov_kwds, use_t):
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
    res = model_of("fixed", k_mass=1, groups=None).fit(**options)
    ols = smf.ols("np.log(y) ~ x + f", panel).fit(**options)
    assert res.cov_type == cov_type
    assert_allclose(res.cov_params().iloc[:3, :3], ols.cov_params().iloc[1:, 1:], rtol=1e-6)
    assert_allclose(res.conf_int()[:3], ols.conf_int()[1:], rtol=1e-6)
    assert res.bse["mass_point[0]"] == pytest.approx(ols.bse["Intercept"])


@pytest.mark.parametrize(("cov_type", "cov_kwds"), KINDS)
@pytest.mark.parametrize(
    ("name", "left", "family"),
    [
        ("poisson", "count", F.Poisson()),
        ("gaussian", "y", F.Gaussian()),
        ("probit", "wins + losses", F.Binomial(F.links.Probit())),
        ("inverse-gaussian", "y", F.InverseGaussian(F.links.Log())),
        ("gamma", "y", F.Gamma(F.links.Log())),
    ],
)
def test_one_point_is_a_glm(panel, name, left, family, cov_type, cov_kwds):
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    res = model_of(name, k_mass=1, groups=None).fit(**options)
    glm = smf.glm(f"{left} ~ x + f", panel, family=family).fit(tol=1e-12, **options)
    assert_allclose(res.bse_fe, glm.bse[1:], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"mixing": "normal", "k_mass": None}])
def test_clusters_of_groups(options):
    data = panel().sample(frac=1, random_state=0)
    model = model_of("poisson", data, **options)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS})
    sums = model.score_obs(res.params).reshape(10, 3, -1).sum(1)
    bread = np.linalg.inv(model.hessian(res.params))
    factor = 10 / 9 * 149 / 145
    assert_allclose(res.cov_params(), factor * bread @ sums.T @ sums @ bread, rtol=1e-3)
    robust = res.get_robustcov_results("robust")
    for cov_type, keywords in [("HC0", {}), ("cluster", {"groups": "g", "use_correction": False})]:
        assert_allclose(res.get_robustcov_results(cov_type, **keywords).bse, robust.bse)


@pytest.mark.parametrize("most", [3, 300])
def test_frequencies_repeat_rows_in_their_clusters(panel, most):
    panel["n"] = 1 + np.arange(150) * 7 % most
    rows = panel.loc[panel.index.repeat(panel.n)]
    res = model_of("fixed", panel, k_mass=1, groups=None, freq_weights="n")
    res = res.fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS})
    ols = smf.ols("np.log(y) ~ x + f", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows.g // 3}
    )
    assert_allclose(res.bse_fe, ols.bse[1:], rtol=1e-6)


def test_another_covariance_for_the_same_fit(panel):
    panel.loc[3, "x"] = np.nan
    model = model_of("fixed", panel)
    first = model.fit()
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS}, use_t=True)
    res = first.get_robustcov_results("cluster", True, groups=CLUSTERS)
    assert "in 10 clusters" in str(res.summary())
    assert (first.cov_type, res.cov_type) == ("auto", "cluster")
    loaded = pickle.loads(pickle.dumps(res))
    for fit in (res, loaded):
        assert_allclose(fit.conf_int(), expected.conf_int())
        assert_allclose(fit.get_prediction().se_mean, expected.get_prediction().se_mean)
    assert_allclose(loaded.get_robustcov_results("auto", False).bse, first.bse)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("cluster", None, "needs cov_kwds"),
        ("cluster", {"groups": np.arange(150) // 7}, "splits the group 1"),
        ("cluster", {"groups": "f"}, "splits the group 0"),
        ("cluster", {"groups": "school"}, "no column of the data"),
        ("cluster", {"groups": np.zeros(150)}, "one cluster"),
        ("cluster", {"groups": np.zeros(151)}, "151 values for the 150 rows"),
        ("cluster", {"groups": np.zeros((150, 3))}, "one-way or two-way"),
        ("cluster", {"groups": CLUSTERS.mask(CLUSTERS == 2)}, "missing values"),
        ("cluster", {"groups": CLUSTERS, "maxlags": 2}, "not 'maxlags'"),
        ("HC0", {"groups": CLUSTERS}, "belongs to cov_type='cluster'"),
    ],
)
def test_bad_clusters(panel, cov_type, cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        bcm.boxcoxmix("y ~ f", panel, groups="g").fit(cov_type=cov_type, cov_kwds=cov_kwds)


@pytest.mark.parametrize("switches", [{}, {"use_correction": False}, {"df_correction": False}])
@pytest.mark.parametrize("form", ["names", "frame", "array", "pair"])
def test_two_way_clusters(panel, form, switches):
    panel["t"] = np.arange(150) % 12
    panel["y"] *= np.exp(np.sin(panel.t) * panel.x + panel.g % 4 * (panel.f > "a"))
    array = panel[["g", "t"]].to_numpy()
    forms = {"names": ["g", "t"], "frame": panel[["g", "t"]], "array": array, "pair": [*array.T]}
    options = {"cov_type": "cluster", "use_t": True}
    model = model_of("fixed", panel, k_mass=1, groups=None)
    res = model.fit(cov_kwds={"groups": forms[form]} | switches, **options)
    ols = smf.ols("np.log(y) ~ x + f", panel).fit(cov_kwds={"groups": array} | switches, **options)
    assert_allclose(res.conf_int()[:3], ols.conf_int()[1:], rtol=1e-6)
    assert_allclose(res.cov_kwds["groups"], array)
    assert res.cov_kwds["adjust_df"] == ols.cov_kwds["adjust_df"]
    assert_allclose(model.fit(cov_kwds=res.cov_kwds, **options).conf_int(), res.conf_int())
    with pytest.raises(ValueError, match="two-way"):
        res.bootstrap(2, kind="groups")


@pytest.mark.parametrize("use_t", [None, True])
def test_clustered_counts_may_use_t(panel, use_t):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}, "use_t": use_t}
    res = model_of("poisson", k_mass=1, groups=None).fit(**options)
    glm = smf.glm("count ~ x + f", panel, family=F.Poisson()).fit(tol=1e-12, **options)
    assert_allclose(res.conf_int()[:3], glm.conf_int()[1:], rtol=1e-5)
    assert np.isfinite(res.get_prediction(panel[:2]).summary_frame()).all(axis=None)


def test_clusters_with_a_repeated_index_and_a_dropped_row(panel):
    data = panel.assign(school=CLUSTERS, x=panel.x.mask(panel.index == 3)).set_axis(panel.g.values)
    model, used = model_of("fixed", data, k_mass=1, groups=None), data.dropna()
    ols = smf.ols("np.log(y) ~ x + f", used.reset_index())
    ols = ols.fit(cov_type="cluster", cov_kwds={"groups": used.school.to_numpy()})
    for groups in ("school", data.school, used.school, data.school.values, list(used.school)):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(res.bse_fe, ols.bse[1:], rtol=1e-6)
    res.remove_data()
    assert res.cov_kwds["groups"] is None and "10 clusters" in res.cov_kwds["description"]


def test_effects_have_errors_where_two_way_variances_are_negative(panel):
    panel["t"] = np.arange(150) % 5
    model = model_of("fixed", panel, "x + C(t)", k_mass=1, groups=None)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": ["g", "t"]})
    assert res.bse.isna().any() and "negative two-way variance" in " ".join(res._error_notes(0.05))
    assert np.all(res.get_margeff().margeff_se > 0)


def test_few_clusters_get_a_caution(panel):
    model = model_of("fixed", k_mass=1, groups=None)
    few, many = (
        model.fit(cov_type="cluster", cov_kwds={"groups": labels}).summary().extra_txt
        for labels in (panel.g // 6, panel.g)
    )
    assert "With only 5 clusters" in few
    assert "With only" not in many
