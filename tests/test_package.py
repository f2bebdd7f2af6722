"""The package's shape: its public names, and the direction of its imports."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import statsmodels_boxcoxmix as bcm

ROOT = Path(bcm.__file__).parent
# Each folder or module may import only from the rows below its own.
LAYERS = [
    ["__init__"],
    ["_models", "_transforms", "datasets"],
    ["_results"],
    ["_reports", "_saving"],
    ["_inputs"],
    ["_inference"],
    ["_fitting"],
    ["_likelihood"],
    ["_families"],
    ["_compat"],
    ["_runtime", "_types"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
ARRAYS_ONLY = {"_inference", "_fitting", "_likelihood", "_families"}
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def _imports(module):
    """The package's modules and the outside packages that it imports, lazily or for types too."""
    own, outside = set(), set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            outside |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                named = (*base, alias.name)
                options = [named, (*named, "__init__"), base, (*base, "__init__")]
                own.add(next(option for option in options if option in MODULES))
    return own, outside


@pytest.mark.parametrize("layer", DEPTH)
def test_imports_run_one_way(layer):
    for module in (module for module in MODULES if module[0] == layer):
        own, outside = _imports(module)
        for other in own:
            assert other[0] == layer or DEPTH[other[0]] > DEPTH[layer], f"{module} imports {other}"
        assert not outside & {bcm.__name__, "importlib"} or layer in ("_saving", "datasets")
        if layer in ARRAYS_ONLY:
            assert not outside & {"pandas", "statsmodels", "matplotlib", "patsy"}, module


def test_no_import_runs_in_a_circle():
    graph = {module: _imports(module)[0] for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_every_file_has_a_layer_and_a_name_of_its_own():
    assert {module[0] for module in MODULES} == set(DEPTH)
    names = [module[-1].lstrip("_") for module in MODULES if module[-1] != "__init__"]
    assert len(set(names)) == len(names)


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
