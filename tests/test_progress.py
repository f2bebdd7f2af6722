"""Progress bars: one for any long work at a terminal, and none elsewhere."""

import re

import pytest

from statsmodels_boxcoxmix import _runtime

from .helpers import model_of


@pytest.fixture
def terminal(monkeypatch):
    """A terminal on which all work counts as long."""
    monkeypatch.setattr(_runtime, "_interactive", lambda: True)
    monkeypatch.setattr(_runtime, "_QUIET_SECONDS", 0)


def labels(capsys):
    return set(re.findall(r"\r([A-Z][^:]*):", capsys.readouterr().err))


def test_a_climb_counts_its_iterations(capsys):
    res = model_of("box-cox").fit()
    assert not labels(capsys)
    res.model.fit(res.params + 0.5 * res.bse, disp=True)
    assert int(re.findall(r"Searching: (\d+)step", capsys.readouterr().err)[-1]) > 2


def test_only_the_outermost_work_has_a_bar(terminal, capsys):
    model_of("box-cox").select_k(3, disp=True)
    assert re.search(r"Choosing K: 100%.* 3/3", capsys.readouterr().err)
    res = model_of("box-cox").fit(disp=False)
    assert not labels(capsys)
    res.bse  # noqa: B018  (the interval follows the errors, which have a bar of their own)
    assert labels(capsys) == {"Standard errors"}
    res.profile.conf_int()
    assert labels(capsys) == {"Profiling"}


def test_effects_and_predictions_have_bars(terminal, capsys):
    res = model_of("box-cox").fit(disp=False)
    res.get_margeff()
    assert labels(capsys) == {"Marginal effects"}
    res.get_prediction()
    assert labels(capsys) == {"Predicting"}
