"""Threads and joblib's backends change no result, and leave no trace."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix import _runtime

from .helpers import F, model_of, panel


def test_silence_is_for_one_thread():
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning) as caught, _runtime.quietly():
        _runtime.warn("here", UserWarning)
        pool.submit(_runtime.warn, "there", UserWarning).result()
    assert [str(warning.message) for warning in caught] == ["there"]


def test_the_package_never_swaps_the_warning_filters():
    sources = Path(bcm.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if "catch_warnings(" in p.read_text(encoding="utf-8")] == []


def test_building_a_model_installs_no_filter():
    before, seen = list(warnings.filters), []

    def spy(values):
        seen.append(warnings.filters == before)
        return values

    bcm.boxcoxmix("y ~ spy(x)", panel())
    assert len(seen) > 2 and all(seen)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_multiprocessing_backend(n_jobs):
    class Local(F.links.Log):
        pass

    model = model_of("poisson", panel(groups=12), family=F.Poisson(Local()), k_mass=1)
    res = model.fit(cov_type="conditional")
    with joblib.parallel_config(backend="multiprocessing"):
        draws = res.bootstrap(4, n_jobs=n_jobs).draws
        table = model.select_k(2, n_jobs=n_jobs).table
    assert_allclose(draws, res.bootstrap(4).draws)
    assert_allclose(table.bic, model.select_k(2).table.bic)
