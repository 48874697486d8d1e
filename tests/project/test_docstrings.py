"""The examples in the docstrings, and those of docs/contributing.md."""

import ast
import doctest
import pathlib
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ncjax
from ncjax.models import _registry

ROOT = pathlib.Path(ncjax.__file__).parent


def examples():
    """They are read from the source, since the public classes say that their module is `ncjax`."""
    for path in sorted(ROOT.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if documented and ">>>" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(text, id=f"{path.stem}.{getattr(node, 'name', '')}")


@pytest.mark.thorough
@pytest.mark.parametrize("text", list(examples()))
def test_an_example_prints_what_it_says(text, lenient):
    names = {"ncjax": ncjax, "np": np, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.fixture(scope="module")
def guide():
    """The names that the guide's code defines."""
    text = (pathlib.Path(__file__).parents[2] / "docs/contributing.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_registry, "_MODELS", dict(_registry._MODELS))
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
        yield types.SimpleNamespace(**names)


@pytest.mark.optimised
@pytest.mark.thorough
def test_the_guides_law(guide):
    law, peer = guide.Hyperbolic(0.5, 3.0, 2.0), stats.genhyperbolic(1, 0.5, 0, 3.0, 2.0)
    x = np.array([-20.0, 2.0, 9.0])
    assert_allclose(law.log_prob(x), peer.logpdf(x), rtol=1e-10)
    assert_allclose(law.cdf(x), peer.cdf(x), rtol=1e-7)
    assert_allclose(guide.hyperbolic_fit.params["loc"], 3.0, atol=0.2)
    at_truth = stats.genhyperbolic(1, 0.5, 0, 3.0).logpdf(np.asarray(guide.draws)).sum()
    assert 0 < guide.hyperbolic_fit.log_likelihood - at_truth < 10
