"""Adapters to other libraries: `numpyro`, `scipy`, `arch` and `sklearn`, each an optional extra.

An adapter gives a law another library's protocol. NumPyro is JAX code, so its adapter passes calls
straight on, with `_parameters` to rebuild a law and `_numpyro_support` to state its support. SciPy
and arch expect NumPy arrays in float64, and `_host` converts for both. `_expectation` is SciPy's
`expect`, and `_partial_moments` arch's `partial_moment`. `_linear` fits scikit-learn's regressor.
Each adapter is imported on first use, so that importing ncjax needs none of these libraries.
"""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("arch", "numpyro", "scipy", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
