"""Rules for the package as a whole."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import epijax as ej

PACKAGE = Path(ej.__file__).parent
SUBJECTS = ["theory", "network", "tracing", "sensitivity", "surveillance"]
LAYERS = [["errors", "version"], ["data"], ["model"], ["kernels"], ["ensemble"], ["inference"]]
LAYERS += [SUBJECTS, ["plot"], ["cli"], ["__init__", "__main__"]]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def nodes():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(PACKAGE), node


def imports():
    for path, node in nodes():
        if isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def test_a_folder_imports_only_from_those_above_it():
    for path, module in imports():
        own, (package, other, *_) = Path(path.parts[0]).stem, [*module.split("."), "cli"]
        if package == "epijax" and other != own:
            assert LEVEL[other] < LEVEL[own], f"{path} imports {module}"


def test_no_text_is_run_and_nothing_private_is_used():
    assert not [path for path, node in nodes() if getattr(node, "id", "") in ("eval", "exec")]
    assert not [path for path, module in imports() if "._src" in module or ".internal" in module]


@pytest.mark.parametrize("name", ["", "kernels", "plot", "network", "theory", "tracing"])
def test_every_exported_name_exists_and_is_documented(name):
    module = getattr(ej, name) if name else ej
    assert all(getattr(module, export).__doc__ for export in module.__all__)


def public():
    """Every exported function and class, by the name that users write."""
    for folder in ["", ".kernels", ".plot", ".network", ".theory", ".tracing", ".surveillance"]:
        module = importlib.import_module(f"epijax{folder}")
        exports = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        yield from ((name, export) for name, export in exports.items() if callable(export))


def test_the_reference_lists_the_public_names_and_no_other():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == sorted(dict(public()))


def test_examples_have_the_heading_that_makes_the_site_show_them_as_code():
    for name, export in public():
        members = inspect.getmembers(export) if inspect.isclass(export) else []
        for part, value in [("", export), *members]:
            before, prompt, _ = (inspect.getdoc(value) or "").partition(">>>")
            if prompt and not part.startswith("_") and not isinstance(value, int | float | str):
                assert before.endswith("Examples:\n    "), f"{name} {part}"


def test_importing_and_asking_for_help_load_nothing_heavy():
    asked = [sys.executable, "-X", "importtime", "-m", "epijax", "--help"]
    report = subprocess.run(asked, capture_output=True, check=True, text=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "typer" in loaded and not loaded & {"jax", "numpy", "pandas", "matplotlib", "rich"}
