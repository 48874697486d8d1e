"""Adapters to other libraries: `numpyro`, `scipy` and `arch`. Each needs the extra of its name."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("arch", "numpyro", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
