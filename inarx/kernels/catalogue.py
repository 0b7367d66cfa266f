"""All the kernels of the package."""

import importlib
import pkgutil

from inarx import kernels
from inarx.kernels.compile import Kernel


def all_kernels() -> list[Kernel]:
    names = (module.name for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."))
    members = (member for name in names for member in vars(importlib.import_module(name)).values())
    return list(dict.fromkeys(member for member in members if isinstance(member, Kernel)))
