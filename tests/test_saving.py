"""Saved results."""

import ast
import copy
import datetime
import pickle
import pickletools
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from dateutil import tz
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._saving.codec import Decoder
from statsmodels_boxcoxmix._saving.registry import WRITERS

from .data.write_saved import ZONES
from .helpers import DATA, MODELS, fit_of, model_of, panel, quiet

NEW = pd.DataFrame({"x": [1.2, 2.5, 2.0], "f": ["a", "c", "b"], "g": [0, 1, 999]})


def _copy(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("remove", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_round_trip(name, remove, tmp_path):
    with quiet():
        res = model_of(name, rhs="np.log(x) + f").fit()
        text, frame, posterior = (
            str(res.summary()),
            res.get_prediction(NEW).summary_frame(),
            res.posterior,
        )
        res.save(tmp_path / "fit", remove_data=remove)
        loaded = sm.load(tmp_path / "fit")
        assert str(loaded.summary()) == text
        pd.testing.assert_frame_equal(loaded.get_prediction(NEW).summary_frame(), frame)
    pd.testing.assert_frame_equal(loaded.posterior, posterior)
    pd.testing.assert_frame_equal(loaded.history, res.history)
    assert_allclose(loaded.predict_posterior(panel()), posterior)
    assert loaded.wald_test_terms().table.equals(res.wald_test_terms().table)
    if hasattr(res, "profile"):
        assert_allclose(loaded.profile.table.llf, res.profile.table.llf)
    assert hasattr(loaded, "resid") != remove


@pytest.mark.parametrize("remove", [False, True])
def test_a_fresh_process_needs_none_of_the_callers_names(remove, tmp_path):
    shift = 2.0

    def bend(values):
        return np.sqrt(values + shift)

    res = bcm.boxcoxmix(
        "y ~ np.log(x + shift) + bend(x) + C(f, Sum):center(x)", panel(), groups="g", k_mass=2
    ).fit()
    spline = bcm.boxcoxmix(
        "y ~ bs(x, df=4) + cr(g, df=3, constraints='center')", panel(), k_mass=1
    ).fit()
    expected = [
        res.predict(NEW).tolist(),
        spline.predict(NEW.head(2)).tolist(),
        list(res.profile.conf_int()),
    ]
    res.save(tmp_path / "a", remove_data=remove)
    spline.save(tmp_path / "b", remove_data=remove)
    script = f"""
import pickle, pandas
a, b = (pickle.load(open(name, "rb")) for name in "ab")
new = pandas.DataFrame({NEW.to_dict("list")})
print([a.predict(new).tolist(), b.predict(new.head(2)).tolist(), list(a.profile.conf_int())])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == str(expected), done.stderr
    assert bend(2) == 2


def test_a_file_names_one_function_and_no_class():
    saved = pickle.dumps([fit_of("gamma"), fit_of("box-cox").model.select_k(2)], protocol=2)
    names = {argument for op, argument, _ in pickletools.genops(saved) if op.name == "GLOBAL"}
    assert {name for name in names if not name.startswith(("_codecs", "__builtin__"))} == {
        "statsmodels_boxcoxmix._saving restore"
    }


def test_remove_data_leaves_nothing_that_grows_with_the_rows():
    sizes = []
    for size in (5, 200):
        res = model_of("fixed", panel(size=size)).fit()
        other = res.model.fit()
        res.remove_data()
        sizes.append(len(pickle.dumps(res)))
        assert res.model.endog is None
        assert len(other.resid) == 30 * size
    assert sizes[1] < 1.2 * sizes[0]
    with quiet(), pytest.raises(ValueError, match="remove_data"):
        res.bootstrap(5)


@pytest.mark.parametrize(
    "labels",
    [
        *(pd.date_range("2020-03-01", periods=150, tz=zone) for zone in [None, *ZONES.values()]),
        pd.date_range("2020-03-01", periods=150, tz="UTC"),
        pd.date_range("2020-03-01", periods=150, tz=tz.tzoffset(None, -3600)),
        pd.period_range("2000-01", periods=150, freq="M"),
        pd.Index([f"é{i}" for i in range(150)]),
        pd.Index(range(150), dtype="Int64"),
        pd.CategoricalIndex(range(150), range(200, -1, -1)),
        pd.interval_range(0, 150),
        pd.MultiIndex.from_product([list("abc"), range(50)], names=["u", "v"]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_survive(labels):
    data = panel().set_axis(labels)
    data["g"] = labels.to_flat_index()[data.g]
    res = model_of("fixed", data).fit()
    pd.testing.assert_series_equal(_copy(res).resid, res.resid)
    pd.testing.assert_frame_equal(_copy(res).posterior, res.posterior)
    assert_allclose(_copy(res).predict(data), res.fittedvalues)


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
def test_times_survive_inside_other_labels(zone):
    dates = pd.date_range("2020-03-01", periods=151, tz=zone)
    for labels in (
        pd.IntervalIndex.from_breaks(dates),
        pd.MultiIndex.from_arrays([dates[1:], range(150)]),
        pd.CategoricalIndex(dates[1:]),
        dates[1:].astype(object),
    ):
        res = model_of("fixed", panel().set_axis(labels), k_mass=1).fit()
        assert list(_copy(res).resid.index) == list(labels)


def test_zones_that_this_machine_lacks_keep_the_instants():
    dates = pd.date_range("2020-03-01", periods=2, tz="UTC")
    restore, (saved,) = bcm.LRTest(0.0, 1.0, 1, "", dates).__reduce__()

    def loaded(zone):
        text = repr(saved).replace("'FixedOffset(0.0)'", repr(zone))
        return restore(ast.literal_eval(text)).draws

    assert loaded("pytz.FixedOffset(-90)")[0].utcoffset() == datetime.timedelta(minutes=-90)
    assert loaded("tzfile('/elsewhere/zoneinfo/Asia/Tokyo')")[0].hour == 9
    for zone in ("Mars/Olympus", "tzfile('/elsewhere/Olympus')", "tzrange(...)", "<Zone at 0x1>"):
        with pytest.warns(UserWarning, match="time zone"):
            assert list(loaded(zone)) == list(dates)


@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"transformation": "bcn"}])
def test_power_transform_round_trip(options, tmp_path):
    res = bcm.power_transform("y ~ np.log(x)", panel(), **options)
    text, t = str(res.summary()), res.transform()
    with quiet():
        assert_allclose(_copy(res).refit().predict(NEW), res.refit().predict(NEW))
    res.save(tmp_path / "fit", remove_data=True)
    loaded = sm.load(tmp_path / "fit")
    assert str(loaded.summary()) == text
    assert_allclose(loaded.transform(panel()), t)
    assert loaded.profile.table.llf.max() <= loaded.llf


def _fields(value):
    """An object's record, as plain data."""
    return Decoder(lambda kind, fields: fields).decode(value.__reduce__()[1][0]["state"])


def test_the_documented_scale_gives_the_reported_estimates():
    res = fit_of("box-cox")
    record = _fields(res)["results"]
    specification = record["model"]["specification"]
    assert specification["arguments"] == {
        **{"k_mass": 2, "mixing": "np", "lmbda": None, "lmbda_bounds": (-3, 3)},
        **{"transformation": "box-cox", "normalize": False, "hurdle": False, "variance": "common"},
    }
    scale = specification["scale"]
    blocks = {name: stack[0] for name, stack in record["estimates"]["maximum"]["blocks"].items()}
    (lmbda,), anchor = blocks["shapes"], scale["anchor"]
    slope = anchor ** (lmbda - 1) * scale["unit"]
    coefficients = slope * np.linalg.solve(scale["factor"], blocks["coefficients"])
    origin = special.boxcox(anchor, lmbda) - scale["centre"] @ coefficients
    assert_allclose(coefficients, res.fe_params)
    assert_allclose(origin + slope * blocks["points"][:, 0], res.mass_points)
    assert_allclose(slope * np.exp(blocks["log_sigma"]), res.sigma)
    assert_allclose(np.exp(blocks["log_masses"]), res.mass_probs)
    assert_allclose(record["estimates"]["covariance"]["shapes", "shapes"], res.bse["lmbda"] ** 2)


def test_every_kind_of_record_is_documented():
    page = (DATA.parents[1] / "docs" / "file-format.md").read_text(encoding="utf-8")
    assert [kind for kind, _ in WRITERS.values() if f"`{kind}`" not in page] == []


def test_fits_of_one_model_store_its_data_once():
    model = model_of("fixed", panel(size=100))
    assert len(pickle.dumps(model.select_k(3, cov_type="joint"))) < 1.3 * len(pickle.dumps(model))


class Shrink:
    """A stateful transform of the user's own."""

    def memorize_chunk(self, x):
        self.largest = x.max()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x / self.largest


@pytest.mark.parametrize(
    "term",
    [
        "center(x) + standardize(np.c_[x**2, g], False, True, 1)",
        "scale(center(x) ** 2, rescale=False) + shrink(x)",
        "bs(x, df=5) + bs(g, knots=[9], degree=1, lower_bound=-1)",
        "bs(x, 3, None, 0) + bs(g, 3)",
        "cr(x, df=4, constraints='center') + cc(g, df=3, constraints='center')",
        "te(cr(x, df=3), cr(g, df=3), constraints='center')",
    ],
)
def test_stateful_transforms_are_saved_without_patsys_attributes(term):
    names = {"np": np, "shrink": patsy.stateful_transform(Shrink)}
    design = patsy.dmatrix(term, panel(), patsy.EvalEnvironment([names]))
    saved = pickle.dumps(bcm.boxcoxmix(f"y ~ {term}", panel(), eval_env=names))
    for private in (b"_all_knots", b"_constraints", b"_sum", b"current_M2", b"_patsy_stobj"):
        assert private not in saved
    formula = pickle.loads(saved)._sample.formula
    assert_allclose(formula.exog(panel().iloc[[70]]), np.asarray(design)[[70]], 1e-9, 1e-12)


def test_our_functions_are_saved_under_their_public_names():
    model = bcm.boxcoxmix("y ~ bend(x, 0.5)", panel(), eval_env={"bend": bcm.box_cox})
    assert b"_transforms" not in pickle.dumps(model)


def test_estimates_open_without_a_link_that_could_not_be_saved():
    link = sm.families.links.CDFLink()
    link.lock = threading.Lock()
    res = model_of("probit", family=sm.families.Binomial(link)).fit()
    with pytest.warns(UserWarning, match="'link' cannot be pickled"):
        pd.testing.assert_series_equal(_copy(res).bse, res.bse)


def test_a_function_that_cannot_be_saved_is_named():
    lock = threading.Lock()
    names = {"bend": lambda values: values ** (2 + lock.locked())}
    res = bcm.boxcoxmix("y ~ bend(x)", panel(), k_mass=1, eval_env=names).fit()
    with pytest.warns(UserWarning, match="'bend' cannot be pickled.*new data"):
        loaded = _copy(res)
    assert_allclose(loaded.params, res.params)
    with pytest.raises(ValueError, match="'bend'"):
        loaded.predict(NEW)


def test_a_shallow_copy_shares_the_data():
    res = fit_of("fixed")
    twin = copy.copy(res)
    assert twin.model is res.model
    assert twin._results is not res._results
    assert copy.copy(res.model).exog is res.model.exog
    assert copy.deepcopy(res).model.exog is not res.model.exog


def test_removing_a_copys_data_leaves_the_original_whole():
    with quiet():
        res = model_of("box-cox", panel(groups=12), k_mass="auto").fit()
        res.summary()
        expected = copy.deepcopy(res).test_lmbda(0.123).statistic
        copy.copy(res).remove_data()
        assert res.test_lmbda(0.123).statistic == pytest.approx(expected, abs=1e-5)
        assert all(len(fit.resid) == 60 for fit in res.selection.fits.values())


def test_a_newer_format_is_refused():
    restore, (saved,) = fit_of("fixed").__reduce__()
    with pytest.raises(ValueError, match="format version 99"):
        restore(saved | {"format": 99})


def test_format_version_1_still_opens():
    saved = pickle.loads((DATA / "format_1.pickle").read_bytes())
    for name, (res, expected) in saved["fits"].items():
        with quiet():
            assert_allclose(res.params, expected["params"], rtol=1e-12, err_msg=name)
            assert_allclose(res.bse, expected["bse"], rtol=1e-12, err_msg=name)
            assert_allclose(res.conf_int(), expected["conf_int"], rtol=1e-4, err_msg=name)
            assert f"{expected['aic']:.3f}" in str(res.summary())
            if "predictions" in expected:
                assert_allclose(
                    res.get_prediction(NEW).summary_frame(), expected["predictions"], rtol=1e-6
                )
            else:
                assert_allclose(
                    res.transform(pd.DataFrame({"y": [3.0, 9.0]})), expected["transformed"]
                )
            if "profile" in expected:
                assert_allclose(res.profile.table.llf, expected["profile"], atol=1e-4)
    for other, text in saved["others"]:
        assert repr(other) == text
