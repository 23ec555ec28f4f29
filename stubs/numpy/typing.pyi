from typing import Any

from numpy import ndarray

def __getattr__(name: str) -> Any: ...

type NDArray[Scalar] = ndarray[Any, Scalar]
