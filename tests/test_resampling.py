"""The bootstrap, and work spread over processes or a cluster."""

import signal
import subprocess
import sys
from functools import cache

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_boxcoxmix as bcm

from .helpers import F, fit_of, load, model_of


@pytest.mark.parametrize("kind", ["parametric", "groups"])
def test_bootstrap_errors_are_near_the_joint_ones(kind):
    res = model_of("normalized").fit(cov_type="joint")
    boot = res.bootstrap(80, kind, rng=1)
    assert boot.draws.shape == (80, 8)
    assert boot.n_failed == 0
    assert_allclose(boot.bse, res.bse, rtol=0.3)
    assert_allclose(boot.conf_int(0.1), np.quantile(boot.draws, [0.05, 0.95], axis=0).T)
    assert "Failed refits" in str(boot.summary())


@pytest.mark.parametrize("name", ["bcn", "poisson-gq", "gamma", "odds"])
def test_every_model_can_be_bootstrapped(name):
    res = fit_of(name)
    draws = res.bootstrap(4).draws
    assert np.abs(draws["x"] - res.params["x"]).max() < 0.5
    assert draws["x"].nunique() == 4


def test_failed_refits_are_counted(panel):
    res = model_of("fixed", panel.assign(rare=panel.g == 0), rhs="x + rare").fit()
    with pytest.warns(ConvergenceWarning, match="of 20 bootstrap refits failed"):
        boot = res.bootstrap(20, "groups")
    assert 0 < boot.n_failed == 20 - len(boot.draws)


def test_test_k_rejects_too_few_points_only():
    one, two = model_of("fixed", k_mass=1).fit(), fit_of("fixed")
    test = one.test_k(19)
    assert test.statistic == pytest.approx(2 * (two.llf - one.llf))
    assert (test.pvalue, len(test.draws), test.df) == (0.05, 19, 2)
    assert two.test_k(19).pvalue > 0.1


@cache
def _work(n_jobs):
    res = fit_of("box-cox")
    return np.concatenate(
        [
            res.bootstrap(4, rng=5, n_jobs=n_jobs).draws.to_numpy().ravel(),
            res.test_k(3, rng=5, n_jobs=n_jobs).draws,
            res.model.select_k(3, n_jobs=n_jobs).table.disparity,
            res.model.fit(search_reps=600, n_jobs=n_jobs).params,
        ]
    )


def test_results_do_not_depend_on_the_workers():
    assert_array_equal(_work(2), _work(1))


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_dask_cluster_gives_the_same_results():
    from distributed import Client, LocalCluster

    expected = _work(1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert_array_equal(_work(-1), expected)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 3


def test_progress_shows_only_when_wanted(capsys):
    res = fit_of("fixed")
    res.bootstrap(3)
    assert capsys.readouterr().err == ""
    res.bootstrap(3, disp=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_cleanly(n_jobs):
    script = f"""
import signal, statsmodels_boxcoxmix as bcm
signal.signal(signal.SIGINT, signal.default_int_handler)
res = bcm.boxcoxmix("users ~ 1", bcm.datasets.load("wwwusage"), k_mass=2).fit()
try:
    res.bootstrap(20_000, n_jobs={n_jobs}, disp=True)
except KeyboardInterrupt:
    print("stopped", res.bootstrap(2, n_jobs={n_jobs}).reps)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        seen = b""
        while seen.count(b"/20000") < 3 and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert (out.strip(), process.returncode) == (b"stopped 2", 0)
    assert b"Traceback" not in err


def test_a_hurdle_whose_parts_share_a_covariate():
    res = bcm.boxcoxmix("hours ~ age", load("psid1976"), hurdle=True, k_mass=1, lmbda=1).fit()
    boot = res.bootstrap(12)
    assert boot.n_failed == 0
    assert_allclose(boot.bse[:3], res.bse_fe, rtol=0.6)


def test_a_gamma_glm_draws_no_effects_beyond_its_link():
    options = {"groups": "Chick", "family": F.Gamma(), "mixing": "normal"}
    res = bcm.mixglm("weight ~ Time", load("chickweight"), **options).fit(cov_type="conditional")
    assert res.simulate(50, rng=0).to_numpy().max() < 1e9
    assert res.bootstrap(4).n_failed == 0
