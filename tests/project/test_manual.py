"""The manual against the product."""

import inspect
import pathlib
import pkgutil
import re
import tomllib

import pytest

import ncjax
import ncjax.interop.arch
import ncjax.interop.numpyro
import ncjax.interop.scipy
import ncjax.interop.sklearn

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def public_names(module, prefix=""):
    for name in module.__all__:
        if not inspect.ismodule(value := getattr(module, name)):
            yield prefix + name
        elif name != "interop":
            yield from public_names(value, f"{name}.")


def test_every_public_name_has_a_line():
    listed = re.findall(r"`([\w.]+)[`(]", read("docs/api.md"))
    assert set(public_names(ncjax)) - set(listed) == set()


@pytest.mark.parametrize(("name", "shown"), re.findall(r"`([\w.]+)\((.*?)\)`", read("docs/api.md")))
def test_a_line_shows_the_first_arguments(name, shown):
    if name != "help":
        arguments = re.findall(r"\w+", shown)
        actual = inspect.signature(pkgutil.resolve_name(f"ncjax.{name}")).parameters
        assert arguments == list(actual)[: len(arguments)]


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads(read("pyproject.toml"))["project"]["version"] == ncjax.__version__
    assert f"\nversion: {ncjax.__version__}\n" in read("CITATION.cff")
    assert re.search(r"^## (\d.*)", read("docs/changelog.md"), re.MULTILINE)[1] == ncjax.__version__


def test_links_lead_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`.*?`", "", read(page), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            if not target.exists() or (anchor not in ("", *slugs) and "ncjax." not in anchor):
                broken.append((page.name, file, anchor))
    assert broken == []


def test_every_picture_is_drawn_by_code_that_the_tests_run():
    code = "".join(map(read, [*PAGES, *ROOT.glob("examples/*.py")]))
    assert [path.name for path in ROOT.glob("docs/**/*.png") if f'"{path.name}"' not in code] == []
