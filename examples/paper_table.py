"""Table 1 of the paper. Give it CSV files of `date,close`, oldest first, to add the indices."""

import pathlib
import sys

import jax
import numpy as np
import pandas as pd

import ncjax

jax.config.update("jax_enable_x64", True)

series = [
    pd.Series(ncjax.datasets.athletes(), name="athletes"),
    pd.Series(ncjax.datasets.manaus(), name="Manaus"),
]
for path in map(pathlib.Path, sys.argv[1:]):
    series.append(100 * np.log(pd.read_csv(path)["close"]).diff().rename(path.stem))

table = ncjax.compare(series).to_frame()
shown = [
    "family",
    "log_likelihood",
    "beta",
    "beta_stderr",
    "df",
    "df_stderr",
    "excess_kurtosis",
    "likelihood_ratio",
]
print(table[shown].to_string(float_format="{:.4f}".format, na_rep=""))
