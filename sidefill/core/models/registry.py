"""The models, by name. An entry here is a value of the `model` option and a candidate of `auto`."""

from collections.abc import Iterable

from sidefill.core.models.bilinear import model as bilinear
from sidefill.core.models.capabilities import Capability
from sidefill.core.models.interface import Model
from sidefill.core.models.latent import model as latent
from sidefill.core.models.mixture import model as mixture

MODELS: dict[str, Model] = {"bilinear": bilinear, "latent": latent, "mixture": mixture}


def list_models(capability: Capability) -> list[str]:
    return [name for name, model in MODELS.items() if capability in model.capabilities]


def find_most_general(names: Iterable[str]) -> str:
    """Return the model with the most capabilities, which is the safest one to use untested."""
    return max(names, key=lambda name: len(MODELS[name].capabilities))
