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


PAIR = pd.DataFrame(
    {"AAA": Y, "BBB": 0.6 * Y + oracle.path(np.random.default_rng(4), 900), "CCC": Y[::-1]},
    pd.bdate_range("2020-01-01", periods=900, name="date"),
)


@pytest.fixture
def run(tmp_path, capsys):
    """The command's output for a frame of returns, and the text of any file of positions."""

    def run(frame, *flags, positions=None, status=0, **saving):
        frame.to_csv(tmp_path / "returns.csv", **saving)
        if positions is not None:
            (tmp_path / "book").write_text(positions)
            flags += ("--positions", str(tmp_path / "book"))
        assert main(["risk", str(tmp_path / "returns.csv"), "--family", "t", *flags]) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "positions",
    [
        "ticker,amount\nBBB,-1000\nAAA,2500.5\n",
        "bbb\t-1000\nAAA\t2500.5\nCCC\t0\n",
        'Symbol,Shares,Market Value\nAAA,10,"$2,000.50"\nBBB,-5,"($1,000)"\nAAA,3,$500\n',
        "Name;Betrag\nAAA;2.500,5\nBBB;-1.000,0\nTotal;1.500,5\n",
        "AAA,BBB\n2500.5,-1000\n",
        "ticker,side,Position,MV\nAAA,Long,7,2500.5\nBBB,Short,3,1000\n",
        '{"AAA": 2500.5, "BBB": -1000}',
    ],
)
def test_a_book_at_each_level(run, positions):
    flags = "--format", "json", "--level", "0.99", "--lev", "0.95"
    rows = pd.DataFrame(json.loads(run(PAIR[::-1], *flags, positions=positions).out))
    forecaster = garch.Forecaster(garch.fit(PAIR, "t"), PAIR)
    assert set(rows["as_of"]) == {"2023-06-13"}
    for level in (0.99, 0.95):
        risk = forecaster.risk({"AAA": 2500.5, "BBB": -1000}, level)
        own = rows[rows["level"] == level].set_index("series")
        assert_allclose(own.loc["(book)", "value_at_risk"], risk.value_at_risk, rtol=1e-7)
        assert_allclose(own.loc[["AAA", "BBB"], "contribution"], risk.contributions[:2], rtol=1e-7)


def test_a_books_table_and_its_faults(run):
    output = run(np.exp(PAIR.cumsum() / 100), "--prices", positions="AAA,1\nBBB,2\nCCC,3\n").out
    assert max(map(len, output.splitlines())) <= 80
    assert all(
        w in " ".join(output.split()) for w in ("as of 2023-06-13", "899 past days", "share")
    )
    assert "named 'ZZZ'" in run(PAIR, positions="AAA,1\nZZZ,2\n", status=2).err
    assert "CCC failed" in run(PAIR.assign(CCC=0.5), positions="AAA,1\nCCC,2\n", status=1).err


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ("s,x,y\nAAA,1.5,7\nBBB,2.5,4\n", "name,amount"),
        ("ticker,shares\nAAA,100\nBBB,250\n", "not of shares"),
        ("ticker,amount\nAAA,100\nBBB,250\nCCC,#N/A\n", "'CCC' has no amount"),
        ("AAA,n/a\nBBB,250\nCCC,70\n", "'AAA' has no amount"),
        ("date,ticker,amount\n2023-01-02,AAA,100\n2023-01-03,AAA,130\n", "differ in 'date'"),
        ("ticker,ccy,amount\nAAA,USD,100\nBBB,JPY,130\n", "differ in 'ccy'"),
    ],
)
def test_a_book_that_would_be_misread_is_refused(run, positions, message):
    assert message in run(PAIR, positions=positions, status=2).err


def test_a_gap_in_the_prices_breaks_no_hedge(run):
    prices = np.exp(PAIR[["AAA"]].cumsum() / 100)
    prices["BBB"] = prices["AAA"].where(np.arange(900) % 25 != 7)
    output = run(prices, "--prices", "--format", "json", positions="AAA,1\nBBB,-1\n").out
    alone, _, book = json.loads(output)
    assert book["scenarios"] == 899 - 2 * 36
    assert book["value_at_risk"] < 0.25 * alone["value_at_risk"]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%Y-%m-%d 00:00:00+09:00"])
def test_as_of_uses_no_later_row(run, form):
    cut = run(PAIR[:"2023-01-08"], "--format", "csv", date_format=form).out
    assert run(PAIR, "--format", "csv", "--as-of", "2023-01-08", date_format=form).out == cut
    assert pd.Timestamp("2023-01-06").strftime(form) in cut
    assert "begins on" in run(PAIR, "--as-of", "2019-01-01", status=2, date_format=form).err
    assert "no row has" in run(PAIR, "--as-of", "20230108", status=2, date_format=form).err


def test_stale_prices_are_flagged(run):
    frame = PAIR.assign(BBB=PAIR["BBB"].where(np.arange(900) < 894, 0))
    assert "lower the forecast: BBB." in run(frame).err


@pytest.mark.thorough
def test_leverage(run):
    row = json.loads(run(PAIR[["AAA"]], "--leverage", "--format", "json").out)[0]
    assert_allclose(row["leverage"], garch.fit(Y, "t", leverage=True).params["leverage"], rtol=1e-5)
