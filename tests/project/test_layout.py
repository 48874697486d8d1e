"""The layout of docs/contributing.md."""

import ast
import pathlib

import pytest

import ncjax

ROOT = pathlib.Path(ncjax.__file__).parent
# From the top down. Those in one string are of one level, and may not import each other.
LEVELS = [
    "__main__",
    "cli",
    "__init__",
    "_compat",
    "plot",
    "interop finance garch random",
    "inference",
    "fitting",
    "models",
    "optimize",
    "distributions",
    "kernels",
    "special",
    "inputs numerics",
    "runtime",
    "datasets _extras",
]
DEPTH = {name: depth for depth, level in enumerate(LEVELS) for name in level.split()}
FILES = sorted(ROOT.rglob("*.py"))


def place(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def imported_places(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for top, *rest in (name.split(".") for name in names):
            if top == "ncjax":
                yield rest[0] if rest and rest[0] in DEPTH else "__init__"


def test_imports_point_down():
    upward = [
        (str(path.relative_to(ROOT)), target)
        for path in FILES
        for target in imported_places(path)
        if target != place(path) and DEPTH[target] <= DEPTH[place(path)]
    ]
    assert upward == []


def test_the_optimiser_knows_no_law():
    imported = {name for p in FILES if place(p) == "optimize" for name in imported_places(p)}
    assert imported == {"optimize", "numerics", "runtime"}


@pytest.mark.parametrize("folder", sorted({path.parent for path in FILES}), ids=lambda p: p.name)
def test_a_package_explains_itself(folder):
    text = ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))
    assert text
    # In these, a file is named for the law or the function that it holds.
    if folder.name not in ("ncjax", "distributions", "composite", "special"):
        assert [path.stem for path in folder.glob("_[a-z]*.py") if path.stem not in text] == []
