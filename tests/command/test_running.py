import csv
import io
import json
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import ncjax
from _ncjax_command import parse_options
from ncjax.cli import main
from tests.compiling import HURRY_FLAGS

NAMES = ["=1+1", "[bold]$x^$[/bold]"]


@pytest.fixture
def heights(tmp_path):
    path = tmp_path / "heights.csv"
    path.write_text(
        ",".join(NAMES) + "\n" + "".join(f"{h},5.5\n" for h in ncjax.datasets.athletes())
    )
    return str(path)


def test_json(heights, capsys):
    assert main(["fit", heights, "--format", "json"]) == 0
    good, constant = json.loads(capsys.readouterr().out)
    fields = "series family n_obs status log_likelihood aic"
    fields += " loc loc_stderr scale scale_stderr beta beta_stderr"
    assert " ".join(good) == fields
    assert (good["series"], good["n_obs"], round(good["log_likelihood"], 3)) == (
        NAMES[0],
        100,
        -349.089,
    )
    assert (constant["status"], constant["beta"]) == ("degenerate", None)


def test_csv_keeps_a_formula_as_text(heights, capsys):
    assert main(["compare", heights, "--family", "t", "--family", "nc2", "--format", "csv"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [(row["series"], row["family"]) for row in rows[:2]] == [
        ("'=1+1", "t"),
        ("'=1+1", "nc2"),
    ]
    assert (rows[0]["beta"], float(rows[0]["df"])) == ("", pytest.approx(4.243, abs=1e-3))


def test_table_and_plot_keep_markup_as_text(heights, capsys, tmp_path):
    picture = tmp_path / "fit.png"
    with open(heights) as file:
        swapped = file.read().replace(",".join(NAMES), ",".join(NAMES[::-1]))
    (tmp_path / "swapped.csv").write_text(swapped)
    assert (
        main(
            [
                "compare",
                str(tmp_path / "swapped.csv"),
                "--family",
                "t",
                "--family",
                "nc2",
                "--plot",
                str(picture),
            ]
        )
        == 0
    )
    output = capsys.readouterr().out
    assert all(part in output for part in (NAMES[1], "nc2 *", "-349.364"))
    assert output.startswith("Least AIC in 2 series: nc2 1, t 0, no fit 1")
    assert max(map(len, output.splitlines())) <= 80
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_exit_statuses(heights, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a,b\n1.5,2\n1.5,7\n")))
    assert main(["fit", "-"]) == 1
    assert main(["fit", heights + ".missing"]) == 2
    assert main(["fit", heights, "--column", "x"]) == 2
    assert main(["fit", heights, "--plot", "picture.doc"]) == 2
    monkeypatch.setitem(sys.modules, "rich", None)
    assert main(["fit", heights]) == 2
    assert "ncjax[cli]" in capsys.readouterr().err


@pytest.mark.thorough
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_second_run_compiles_nothing(variable, heights, tmp_path):
    environment = os.environ | {variable: str(tmp_path), "JAX_LOG_COMPILES": "1"}
    environment["XLA_FLAGS"] = HURRY_FLAGS
    del environment["NCJAX_CACHE_DIR"]
    command = [sys.executable, "-m", "ncjax", "fit", heights]
    first, second = (
        subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
        for _ in range(2)
    )
    assert "XLA compilation" in first.stderr
    assert "XLA compilation" not in second.stderr
    assert first.stdout == second.stdout
    assert list((tmp_path / "ncjax").glob("*.program"))


def test_plots_draw_the_right_curves():
    data, law = ncjax.datasets.athletes(), ncjax.StudentT(4.0, 175.0, 6.0)
    peer, (_, axes) = stats.t(4, 175, 6), plt.subplots(3)
    assert ncjax.plot.density(data, law, axes[0]) is axes[0]
    x, y = axes[0].lines[-1].get_data()
    np.testing.assert_allclose(y, peer.pdf(x))
    x, y = ncjax.plot.qq(data, {"t": law}, axes[1]).lines[-1].get_data()
    np.testing.assert_allclose([x, y], [peer.ppf((np.arange(100) + 0.5) / 100), np.sort(data)])
    x, y = ncjax.plot.tails(data, law, axes[2]).lines[-1].get_data()
    np.testing.assert_allclose(y, peer.cdf(np.median(data) - x) + peer.sf(np.median(data) + x))
    plt.close("all")
    with pytest.raises(ValueError, match="one law"):
        ncjax.plot.qq(data, ncjax.StudentT([3, 4]))


@pytest.mark.parametrize("flag", ["--da", "--date", "--date-", "--date-o"])
def test_an_abbreviation_keeps_its_meaning(flag):
    assert parse_options(["fit", "-", flag, "dmy"]).date_order == "dmy"


def test_help_does_not_wait_for_jax():
    code = "import sys; sys.modules['jax'] = None; import _ncjax_command; _ncjax_command.main()"
    shown = subprocess.check_output([sys.executable, "-c", code, "risk", "--help"], text=True)
    assert "--positions" in shown


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        parse_options(["--version"])
    assert capsys.readouterr().out == f"ncjax {ncjax.__version__}\n"
