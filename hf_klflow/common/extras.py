"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Imports a module of an extra, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f'In a clone of hf_klflow: pip install ".[{extra}]"'
        raise ImportError(f"This needs {error.name or module}, which is not installed. {advice}") from error
