"""Shorten the libraries' imports, which take most of the time of a command on a small table."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader

# scipy and pandas import these, but need them in none of the functions that a fit calls.
_LAZY_MODULES = {
    "numpy.f2py",
    "numpy.polynomial",
    "numpy.testing",
    "pandas.api.interchange",
    "pandas.testing",
    "scipy.spatial",
}


class _LazyModuleFinder:
    """Makes each of `_LAZY_MODULES` execute when one of its attributes is first accessed."""

    def find_spec(self, name: str, path: Sequence[str] | None, *_: object) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _LAZY_MODULES else None
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
        return spec


def configure_imports() -> None:
    sys.meta_path.insert(0, _LazyModuleFinder())
    # httpx imports rich and pygments for its own command, and tolerates an ImportError there.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    # Pydantic would search the metadata of every installed package for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # Imports create many objects but few cycles, so frequent collections would be wasted.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
