"""Load the fastest build of the compiled extension that this processor can run."""

from functools import cache
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from importlib.util import module_from_spec
from threading import Lock
from types import ModuleType

from sidefill.errors import FitError
from sidefill.native.manifest import (
    MODULE_NAME,
    get_extension_path,
    list_supported_instruction_sets,
)

_IMPORT_LOCK = Lock()  # or a second thread would get the module while it is half initialized
_REMEDY = (
    "The latent and mixture models need it. Install a C compiler (gcc or clang, on Linux or macOS) "
    "and Python's headers, and reinstall sidefill with `make` or `pip install --force-reinstall "
    "--no-cache-dir`. Without it, set model='bilinear', or fit on a service with sidefill.Client."
)


def find_instruction_set() -> str | None:
    """Return the best one for which the current sources were compiled, or None."""
    names = [
        name for name in list_supported_instruction_sets() if get_extension_path(name).exists()
    ]
    return names[-1] if names else None


@cache
def load_extension() -> ModuleType:
    instruction_set = find_instruction_set()
    if instruction_set is None:
        raise FitError(f"sidefill's extension was not compiled for this version. {_REMEDY}")
    path = str(get_extension_path(instruction_set))
    loader = ExtensionFileLoader(MODULE_NAME, path)
    try:
        with _IMPORT_LOCK:
            extension = module_from_spec(ModuleSpec(MODULE_NAME, loader, origin=path))
            loader.exec_module(extension)
    except (ImportError, TypeError, ValueError) as error:  # as for an incompatible numpy or scipy
        raise FitError(f"sidefill's extension cannot be loaded: {error}. {_REMEDY}") from error
    return extension


def describe_sweep() -> str:
    try:
        load_extension()
    except FitError as error:
        return f"unavailable. {error}"
    return f"compiled, {find_instruction_set()}"
