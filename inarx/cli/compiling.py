"""The command that compiles everything ahead of its use."""

import importlib
import os
import pkgutil

import click
from tqdm import tqdm

from inarx import kernels
from inarx.kernels.cache import cache_folder
from inarx.kernels.compile import KERNELS
from inarx.kernels.notice import withhold_notice


@click.command("compile")
def compile_kernels() -> int:
    """Compile all the kernels now, so that no later run has to. Use it when you build an image.

    The machine code is kept beside the package, or in the folder that NUMBA_CACHE_DIR names. It suits this kind of
    processor only, unless NUMBA_CPU_NAME=generic is set both now and in later runs.
    """
    folder = cache_folder()
    if folder is None or not os.access(folder, os.W_OK):
        raise OSError("The folder for the machine code cannot be written to. Name one in the variable NUMBA_CACHE_DIR.")
    for module in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}."):
        importlib.import_module(module.name)
    jobs = [(kernel, absent) for kernel in KERNELS for absent in kernel.signatures]
    withhold_notice()
    for kernel, absent in tqdm(jobs, "Compiling", unit=" kernels", leave=False, disable=None):
        kernel.compile(absent)
    click.echo(f"All {len(jobs)} kernels are compiled. The machine code is kept in {folder}")
    return 0
