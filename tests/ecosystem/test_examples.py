"""The examples, and the code blocks of the README and the manual."""

import pathlib
import re
import runpy
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

from tests.ecosystem.pages import PROMISE, WALKTHROUGHS, broken_promises, run_blocks

pytestmark = pytest.mark.usefixtures("lenient")
ROOT = pathlib.Path(__file__).parents[2]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    yield
    plt.close("all")


def run(name):
    path = ROOT / "examples" / f"{name}.py"
    with jax.enable_x64("jax_enable_x64" in path.read_text()):
        return runpy.run_path(str(path))


@pytest.mark.thorough
def test_neural_head():
    scores = run("neural_head")["scores"]
    assert scores["nc2"] > scores["normal"] + 0.05


@pytest.mark.thorough
def test_data_parallel():
    loss, best = run("data_parallel")["main"]()
    assert loss == pytest.approx(best, abs=0.05)


@pytest.mark.thorough
def test_bayesian_athletes():
    mcmc = run("bayesian_athletes")["mcmc"]
    assert not mcmc.get_extra_fields()["diverging"].any()
    assert mcmc.get_samples()["loc"].mean() == pytest.approx(175.1, abs=0.3)


@pytest.mark.thorough
def test_with_scipy():
    assert run("with_scipy")["correlation"] > 0.995


@pytest.mark.thorough
def test_garch():
    found = run("garch")
    assert found["moving"].log_score.sum() > found["constant"].log_score.sum()


@pytest.mark.thorough
@pytest.mark.optimised
def test_egarch():
    """Against Harvey and Sucarrat's equations, in a plain loop."""
    found = run("egarch")
    result = found["result"]

    def log_likelihood(omega, phi, kappa, leverage, df, g):
        mean, d, terms = stats.t(df).expect(abs) * (g - 1 / g), 0.0, []
        for y in found["dax"]:
            z = (e := y * np.exp(-omega - d)) + mean
            terms.append((z / g ** np.sign(z), omega + d))
            u = (df + 1) * e * z / (df * g ** (2 * np.sign(z)) + z * z) - 1
            d = phi * d + kappa * u + leverage * np.sign(-y) * (u + 1)
        shocks, log_scales = np.transpose(terms)
        return np.sum(stats.t.logpdf(shocks, df) + np.log(2 / (g + 1 / g)) - log_scales)

    values, errors = (np.array([*each.values()], float) for each in (result.params, result.stderr))
    peak = log_likelihood(*values)
    assert result.log_likelihood == pytest.approx(peak, abs=0.01)
    steps = np.concatenate([np.diag(errors), -np.diag(errors)]) / 10
    assert max(log_likelihood(*(values + step)) for step in steps) < peak


@pytest.mark.thorough
def test_option_smile(capsys):
    run("option_smile")
    assert "beta 0.100, scale 0.150" in capsys.readouterr().out


@pytest.mark.thorough
def test_option_smile_on_a_chain():
    """Its prices are those of a normal law, whose volatility is low or high with equal chances."""
    strike, spread = np.arange(85.0, 116, 2.5), np.array([[0.03], [0.08]])
    d = np.log(100 / strike) / spread + spread / 2
    call = np.mean(100 * stats.norm.cdf(d) - strike * stats.norm.cdf(d - spread), axis=0)
    columns = np.column_stack([strike, call, call, *[call - 100 + strike] * 2])
    np.savetxt("chain.csv", columns, delimiter=",", header="strike,bid.c,ask.c,bid.p,ask.p")
    sys.argv += ["chain.csv", "100", "30"]
    normal, whole, summed = run("option_smile")["pricing_errors"].values()
    assert whole < normal / 2

    def errors(logs, days):
        """By convolution on a grid. Calls come by parity, since exp(x) would magnify its noise."""
        (beta, left, right), x = np.exp(logs), np.fft.fftfreq(2**17, 1 / 64)
        square = (x / np.where(x < 0, left, right)) ** 2
        mass = np.exp(-beta * square / 2) / (1 + (1 - beta) * square) ** 2
        mass /= mass.sum()
        asset = 100 * np.exp(x) / (mass @ np.exp(x)) ** days
        put = np.maximum(strike[:, None] - asset, 0) @ np.fft.irfft(np.fft.rfft(mass) ** days)
        return put + 100 - strike - call

    for found, days in ((whole, 1), (summed, 21)):
        start, least = np.log([0.1, 0.02, 0.02]), np.log([1e-5, 1e-4, 1e-4])
        best = optimize.least_squares(errors, start, bounds=(least, 0), args=(days,))
        assert found == pytest.approx(np.sqrt(np.mean(best.fun**2)), rel=1e-3)


@pytest.mark.thorough
def test_least_shortfall():
    found = run("least_shortfall")
    # An elliptical law's shortfall is a multiple of the deviation, less the mean.
    law, weights = found["law"], np.asarray(found["weights"])
    with jax.enable_x64(True):
        covariance, mean = np.asarray(law.covariance()), np.asarray(law.mean())
    least = float(found["least"])
    multiple = (least + weights @ mean) / np.sqrt(weights @ covariance @ weights)
    best = optimize.minimize(
        lambda w: multiple * np.sqrt(w @ covariance @ w) - w @ mean,
        np.full(10, 0.1),
        bounds=[(0, 1)] * 10,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert least == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("demo", "4,096 converged"),
        ("why", "gains 35 units"),
        ("paper_table", "-1974.09"),
        ("paper_figures", "beta 0.2413, scale 1.046, kurtosis 1.503"),
    ],
)
def test_a_script_prints_its_result(name, printed, capsys):
    run(name)
    assert printed in capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=() if page.name == "README.md" else pytest.mark.thorough
        )
        for page in PAGES
        if page.name != "contributing.md"  # It registers families, and has tests of its own.
    ],
)
def test_code_blocks_print_what_their_comments_say(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert PROMISE.search(code)
    assert broken_promises(code, page.name) == []


def test_a_comment_is_held_to_its_own_print():
    lines = ["print(True)  # True", "print(False)  # True", "print(12)  # 1", "print(12)  # 1…"]
    assert broken_promises("\n".join(lines), "page") == [("True", "False"), ("1", "12")]


@pytest.mark.thorough
@pytest.mark.parametrize("page", WALKTHROUGHS, ids=lambda page: page.stem)
def test_a_walkthrough_shows_its_output_and_draws_its_pictures(page):
    # Training in float32 magnifies rounding, which differs among processors.
    rtol, atol = (0.1, 0.05) if page.stem == "network" else (1e-3, 0)
    number = re.compile(r"\s*(-?\d+\.\d+)")
    for block, printed in run_blocks(page):
        got, shown = (number.split(" ".join(t.split())) for t in (printed, block["shown"] or ""))
        assert got[::2] == shown[::2]
        for value, text in zip(got[1::2], shown[1::2], strict=True):
            last_digit = 10.0 ** -len(text.split(".")[1])
            assert float(value) == pytest.approx(float(text), rtol, max(atol, 1.5 * last_digit))
    pictures = re.findall(r"\]\((\w+\.png)\)", page.read_text(encoding="utf-8"))
    assert sorted(path.name for path in pathlib.Path().glob("*.png")) == sorted(pictures)
