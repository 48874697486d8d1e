"""`ncjax risk`."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ncjax import garch
from ncjax.cli import main
from tests.volatility import oracle

Y = oracle.path(np.random.default_rng(3), 900)
DYNAMICS = ("mu", "omega", "arch", "garch")


@pytest.fixture
def risk(tmp_path, capsys):
    """The command's output for dated returns, newest first: one whole, one late and one flat."""
    columns = {"whole": Y, "late": np.where(np.arange(900) < 300, np.nan, Y), "flat": 0.5}
    frame = pd.DataFrame(columns, pd.date_range("2020-01-01", periods=900, name="date"))
    frame[::-1].to_csv(path := tmp_path / "returns.csv")

    def risk(*flags, status=0):
        assert main(["risk", str(path), "--family", "t", *flags]) == status
        return capsys.readouterr()

    return risk


def quantiles(y, level, start=None, df=None, **dynamics):
    h = oracle.variances(y, start=start, **dynamics)
    return stats.t.ppf(1 - level, df, dynamics["mu"], np.sqrt(h * (df - 2) / df)), h


def test_one_day(risk):
    output = risk("--format", "json", "--level", "0.95")
    assert "oldest first" in output.err
    assert "backtest did not converge for: flat." in output.err
    whole, late, flat = json.loads(output.out)
    for row, y in ((whole, Y), (late, Y[300:])):
        limits, h = quantiles(y, 0.95, **{name: row[name] for name in (*DYNAMICS, "df")})
        assert_allclose([row["volatility"], row["value_at_risk"]], [h[-1] ** 0.5, -limits[-1]])
        law = stats.t(row["df"], row["mu"], np.sqrt(h[-1] * (row["df"] - 2) / row["df"]))
        assert_allclose(row["expected_shortfall"], -law.expect(ub=limits[-1]) / 0.05, rtol=1e-6)
        seen = len(y) // 2
        first = {name: float(value) for name, value in garch.fit(y[:seen], "t").params.items()}
        limits, _ = quantiles(y, 0.95, np.mean((y[:seen] - first["mu"]) ** 2), **first)
        gap = y[seen:] - limits[seen:-1]
        assert (row["backtest_days"], row["exceedances"]) == (seen, np.sum(gap < 0))
        assert_allclose(row["quantile_loss"], np.mean(gap * (0.05 - (gap < 0))))
    assert (flat["status"], flat["value_at_risk"], flat["zone"]) == ("degenerate", None, "none")


@pytest.mark.thorough
def test_ten_days_are_simulated_with_a_seed(risk, rng):
    table = pd.read_csv(io.StringIO(risk("--horizon", "10", "--format", "csv").out))
    alone = json.loads(risk("--horizon", "10", "--format", "json", "--column", "late").out)[0]
    assert_allclose(table["value_at_risk"][1], alone["value_at_risk"], rtol=1e-12)
    mu, omega, arch, decay, df = (alone[name] for name in (*DYNAMICS, "df"))
    h, total = alone["volatility"] ** 2, 0
    for z in rng.standard_t(df, (10, 400_000)) * np.sqrt((df - 2) / df):
        total, h = total + mu + np.sqrt(h) * z, omega + (arch * z * z + decay) * h
    worst = np.sort(total)[:4000]
    losses = [alone["value_at_risk"], alone["expected_shortfall"]]
    assert_allclose(losses, [-worst[-1], -worst.mean()], rtol=0.04)


def test_the_table_and_the_picture(risk, tmp_path):
    output = risk("--plot", str(tmp_path / "risk.png"))
    assert max(map(len, output.out.splitlines())) <= 80
    assert all(word in output.out for word in ("value_at_risk", "kupiec_p", "degenerate:"))
    assert (tmp_path / "risk.png").read_bytes().startswith(b"\x89PNG")


def test_failures_and_bad_flags(risk, capsys):
    assert "1 of 1 fits failed" in risk("--column", "flat", status=1).err
    assert "at most 0.9999" in risk("--horizon", "2", "--level", "0.99999", status=2).err
    assert "one --family" in risk("--family", "nc2", status=2).err
    for flag, value in (("--level", "99"), ("--horizon", "0"), ("--family", "exp-lomax")):
        with pytest.raises(SystemExit, match="2"):
            risk(flag, value)
        assert value in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "-", "--family", "garch-t"])
    assert "ncjax risk --family t" in capsys.readouterr().err


@pytest.mark.parametrize("long", [False, True])
def test_a_series_that_ends_early_is_named(long, tmp_path, capsys):
    day = np.arange(900)
    columns = {
        "whole": Y,
        "gone": np.where(day > 800, np.nan, Y),
        "gap": np.where(day % 9, Y, None),
    }
    frame = pd.DataFrame(columns, pd.date_range("2020-01-01", periods=900, name="date"))
    if long:
        frame = frame.melt(var_name="ticker", ignore_index=False).dropna()
    frame.to_csv(path := tmp_path / "returns.csv")
    assert main(["risk", str(path), "--family", "t"]) == 0
    assert "next day has passed: gone." in capsys.readouterr().err
