"""Importing optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of ncjax installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which comes with the extra ncjax[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of ncjax'
        ) from error
