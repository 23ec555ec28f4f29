"""Resolve the class paths that the pickles of earlier releases name.

`pickle.load` imports a module and reads an attribute, so an import hook supplies whichever of
these modules and attributes no longer exist. `import sidefill` installs it, so keep it light.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_PROXIES = "sidefill.serialization.migrations.pickles"


def _map_names(present_module: str, names: str) -> dict[str, str]:
    return {name: f"{present_module}:{name}" for name in names.split()}


def _map_to_proxy(proxy: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), f"{_PROXIES}:{proxy}")


# Released module → released name → present object. Only the present objects may change.
RELEASED_CLASSES: dict[str, dict[str, str]] = {
    # The public classes of a45478c, d27384f and 5158140.
    "sidefill.result.result": _map_names("sidefill", "Result Estimate"),
    "sidefill.result.frames": _map_names("sidefill", "Biplot Estimate"),
    "sidefill.errors": _map_names(
        "sidefill",
        "AuthenticationError CancelledError ConflictError FitError InputError NotFoundError "
        "QueueFullError ServiceError SidefillError TooLargeError TrustWarning UnavailableError",
    ),
    "sidefill.schemas.answers": _map_names("sidefill.schemas.queries", "Contrast"),
    "sidefill.schemas.jobs": _map_names("sidefill.schemas.jobs", "JobInfo Webhook")
    | _map_names("sidefill.schemas.progress", "Progress"),
    "sidefill.schemas.results": _map_names(
        "sidefill.schemas.results",
        "Censoring Diagnostics FitSummary GridPoint OracleBound Reasons ScaleDiagnostics Score "
        "Trial Validation Values Verdict",
    )
    | _map_to_proxy("ModelProxy", "FitFacts"),
    # 5158140 pickled a fit as its file.
    "sidefill.fitted.stored": _map_to_proxy("FitFileProxy", "StoredFit"),
    # a45478c and d27384f pickled a fit as its objects.
    "sidefill.result.stored": _map_to_proxy("FitProxy", "StoredFit"),
    "sidefill.result.suspects": _map_to_proxy("TupleProxy", "SuspectCells"),
    "sidefill.schemas.datasets": _map_to_proxy("ModelProxy", "Covariate Matching"),
    "sidefill.tables.dataset": _map_to_proxy("ModelProxy", "Description Labels"),
    "sidefill.core.problem": _map_to_proxy("DataclassProxy", "Observations")
    | _map_to_proxy("TupleProxy", "Kernel"),
    "sidefill.core.design": _map_to_proxy("DataclassProxy", "Design Features"),
    "sidefill.core.posterior": _map_to_proxy("DataclassProxy", "Posterior Side"),
    "sidefill.core.posterior.draws": _map_to_proxy("DataclassProxy", "Posterior Side")
    | _map_to_proxy("TupleProxy", "Sample Units"),
    "sidefill.core.prepare.design": _map_to_proxy("DataclassProxy", "Design Features"),
    "sidefill.core.prepare.embedding": _map_to_proxy("TupleProxy", "Projection"),
    "sidefill.core.prepare.gaps": _map_to_proxy("TupleProxy", "Filler"),
    "sidefill.core.prepare.kernels": _map_to_proxy("TupleProxy", "Curves"),
    "sidefill.core.prepare.reach": _map_to_proxy("TupleProxy", "Reach"),
    "sidefill.core.families.curve": _map_to_proxy("TupleProxy", "Curve"),
    "sidefill.core.families.links": _map_to_proxy("DataclassProxy", "Links"),
    "sidefill.core.families.binary": _map_to_proxy("BinaryProxy", "Binary"),
    "sidefill.core.families.count": _map_to_proxy("CountProxy", "Count"),
    "sidefill.core.families.gaussian": _map_to_proxy("GaussianProxy", "Gaussian"),
    "sidefill.core.families.ordinal": _map_to_proxy("OrdinalProxy", "Ordinal"),
    "sidefill.core.families.positive": _map_to_proxy("PositiveProxy", "Positive"),
}
_RELEASED_PACKAGES = {
    module.rsplit(".", depth)[0]
    for module in RELEASED_CLASSES
    for depth in range(1, module.count("."))
}


class _ReleasedModule(ModuleType):
    """A module at a released path, which falls back to the released names."""

    def __getattr__(self, name: str) -> Any:
        if name == "__path__" and self.__name__ in _RELEASED_PACKAGES:
            # The path is empty if the package is gone, or is now a plain module.
            return getattr(self.__spec__, "submodule_search_locations", None) or []
        if name not in RELEASED_CLASSES.get(self.__name__, {}):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        from pkgutil import resolve_name

        target = RELEASED_CLASSES[self.__name__][name]
        if target == f"{self.__name__}:{name}":
            raise AttributeError(f"RELEASED_CLASSES names {target!r}, which does not exist")
        return resolve_name(target)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing a submodule binds it in its parent, where it could replace a global.
        if not isinstance(value, _RemovedModule):
            super().__setattr__(name, value)


class _RemovedModule(_ReleasedModule):
    """A module that exists only for pickles."""


class _ExistingModuleLoader(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _ReleasedModule(spec.name)


class _RemovedModuleLoader:
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _RemovedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """It has no code."""


class _ReleasedModuleFinder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in RELEASED_CLASSES and name not in _RELEASED_PACKAGES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None:
            return ModuleSpec(name, _RemovedModuleLoader())  # type: ignore[arg-type]
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _ExistingModuleLoader(name, spec.loader.path)
        return spec


def install_import_hook() -> None:
    sys.meta_path.insert(0, _ReleasedModuleFinder())
