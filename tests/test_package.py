"""The package's shape: its public names, and the direction of its imports."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import statsmodels_boxcoxmix as bcm

ROOT = Path(bcm.__file__).parent
ARRAYS_ONLY = {"pandas", "statsmodels", "matplotlib", "patsy"}
ABOVE_INPUTS = {"_models", "_results", "_power", "_reports"}
FORBIDDEN = {
    "_math": {*ARRAYS_ONLY, *ABOVE_INPUTS, "_estimation", "_inputs"},
    "_estimation": {*ARRAYS_ONLY, *ABOVE_INPUTS, "_inputs"},
    "_inputs": {*ABOVE_INPUTS, "_estimation", "matplotlib"},
    "_results": {"_models", "_power", "_reports", "matplotlib"},
    "_models": {"_power", "_reports", "matplotlib"},
    "_power": {"_models", "_reports", "matplotlib"},
}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way(layer):
    for path in (ROOT / layer).glob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                name = getattr(node, "module", None) or node.names[0].name
                assert name.split(".")[0] not in FORBIDDEN[layer], f"{path.name} imports {name}"


def test_only_the_listed_names_are_public():
    assert {name for name in vars(bcm) if not name.startswith("_")} == set(bcm.__all__)


@pytest.mark.parametrize("name", bcm.__all__)
def test_public_names_are_documented(name):
    value = getattr(bcm, name)
    assert inspect.getdoc(value)
    own = [cls for cls in getattr(value, "__mro__", []) if cls.__module__.startswith(bcm.__name__)]
    for member in {member for cls in own for member in vars(cls) if not member.startswith("_")}:
        assert f"{member} : " in value.__doc__ or inspect.getdoc(getattr(value, member)), member


def test_fitting_loads_no_optional_package():
    script = """
import sys, statsmodels_boxcoxmix as bcm
bcm.boxcoxmix("users ~ 1", bcm.datasets.load("wwwusage"), k_mass=2).fit().summary()
print([name for name in ("matplotlib", "joblib", "tqdm") if name in sys.modules])
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True
        ).stdout.strip()
        == "[]"
    )
