"""What has been released keeps working: its interface, and the files that it saved."""

import gzip
import inspect
import pickle
import sys
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_boxcoxmix as bcm
from statsmodels_boxcoxmix._saving.registry import WRITERS

from .data.write_saved import figure
from .helpers import DATA, fit_of, quiet, reference

INTERFACE = reference("released_interface")
FILES = {
    path.name.partition(".")[0]: pickle.loads(gzip.decompress(path.read_bytes()))
    for path in sorted(DATA.glob("format_*.pickle.gz"))
}
SAVED = [(file, name) for file, contents in FILES.items() for name in contents["objects"]]
# Figures that the loaded object finds by iteration or by differences.
ITERATED = ("profile", "conf_set", "table", "test_lmbda", "fit()", "margeff", "summary_frame")
ITERATED += ("random_effects_se", "check_assumptions")


def _arguments(function):
    """Each argument's name, its kind, and whether it is required."""
    return [
        [p.name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR")]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("public", [name for name in INTERFACE if "." not in name])
def test_the_released_interface_still_exists(public):
    assert public in bcm.__all__
    fields = getattr(getattr(bcm, public), "__dataclass_fields__", {})
    for name, released in INTERFACE.items():
        owner, _, member = name.partition(".")
        if owner != public or member in fields:
            continue
        value = attrgetter(name)(bcm)
        if released is None:
            assert inspect.isclass(value) or not callable(value), name
            continue
        now = _arguments(value)
        before, after = (
            [argument[:2] for argument in arguments if "POSITIONAL" in argument[1]]
            for arguments in (released, now)
        )
        assert after[: len(before)] == before, name
        accepted = {(n, kind) for n, kind, _ in now}
        accepted |= {(n, "KEYWORD_ONLY") for n, kind in accepted if kind == "POSITIONAL_OR_KEYWORD"}
        assert {(n, kind) for n, kind, _ in released} <= accepted, name
        assert {n for n, _, needed in now if needed} <= {n for n, _, was in released if was}, name


def test_the_released_attributes_of_instances_still_exist():
    res = fit_of("fixed")
    shared = ["df_model", "df_resid", "k_constant"]
    own = ["params", "model", "cov_type", "use_t", "start_tol", "scale", "mle_retvals"]
    for name in [
        *shared,
        *own,
        "cov_params_default",
        "df_resid_inference",
        "f_test",
        "save",
        "load",
    ]:
        assert hasattr(res, name), name
    for name in [*shared, "endog", "exog", "endog_names", "exog_names", "data", "formula"]:
        assert hasattr(res.model, name), name


@pytest.mark.parametrize(("file", "name"), SAVED)
def test_saved_objects_give_the_figures_that_they_gave(file, name):
    contents = FILES[file]
    if name.startswith("bytecode") and contents["python"] != sys.version_info[:2]:
        pytest.skip("a script's own code is saved for one version of Python")
    saved, figures = contents["objects"][name]
    if (file, name) == ("format_1", "power: slopes"):  # that refit fell short of the maximum
        figures = {key: value for key, value in figures.items() if "refit" not in key}
    with quiet():
        loaded = pickle.loads(saved)
        again, new = pickle.loads(pickle.dumps(loaded)), pd.DataFrame(contents["new"])
        for expression, expected in figures.items():
            iterated = any(word in expression for word in ITERATED)
            for r in [loaded] if iterated else [loaded, again]:
                found = figure(expression, r, new)
                if name.startswith("zone") and expression == "r.model.groups":  # as instants
                    assert list(map(pd.Timestamp, found)) == list(map(pd.Timestamp, expected))
                    continue
                if not expected or isinstance(expected[0], str):
                    assert found == expected, expression
                    continue
                tol = 1e-4 if iterated else 1e-9
                size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
                assert_allclose(found, expected, tol, 1e-3 * tol * size, err_msg=expression)
        if hasattr(loaded, "summary"):
            assert str(loaded.summary())


def test_the_newest_file_holds_every_kind_of_record():
    if (contents := FILES.get(f"format_{bcm._saving.FORMAT}")) is None:
        pytest.skip("this format has not been released; see tests/data/write_saved.py")
    saved = b"".join(saved for saved, _ in contents["objects"].values())
    # formulaic's own pickle is outside the promise that files open.
    kinds = {kind for kind, _ in WRITERS.values()} - {"formulaic formula"}
    assert [kind for kind in kinds if kind.encode() not in saved] == []
