"""The command that compiles everything ahead of its use."""

import click
from tqdm import tqdm

from inarx.kernels.catalogue import all_kernels
from inarx.kernels.notice import withhold_notice


@click.command("compile")
def compile_kernels() -> int:
    """Compile all the kernels now, so that no later run has to. Use it when you build an image.

    The machine code is kept beside the package, or in the folder that NUMBA_CACHE_DIR names. It suits this kind of
    processor only, unless NUMBA_CPU_NAME=generic is set both now and in later runs.
    """
    jobs = [(kernel, signature) for kernel in all_kernels() for signature in kernel.declared]
    folder = jobs[0][0].stats.cache_path
    if folder is None:
        raise OSError("No folder for the machine code can be written to. Name one in the variable NUMBA_CACHE_DIR.")
    withhold_notice()
    for kernel, signature in tqdm(jobs, "Compiling", unit=" kernels", leave=False, disable=None):
        kernel.compile(signature)
    click.echo(f"All {len(jobs)} kernels are compiled. New machine code is kept in {folder}")
    return 0
