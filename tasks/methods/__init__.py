"""The estimators, best first."""

from .base import Method
from .line import LineSampling
from .mc import CrudeMonteCarlo

METHODS: dict[str, Method] = {method.name: method for method in (LineSampling(), CrudeMonteCarlo())}
