"""How kernels are compiled and cached. Some tests use a small package with a copy of inarx's way of compiling."""

import io
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from inarx import kernels
from inarx.cli.main import main
from inarx.kernels import notice
from inarx.kernels.compile import KERNELS, kernel
from inarx.kernels.inar import rule_out
from inarx.kernels.signatures import Vector

HEAD = "from inarx.kernels.compile import kernel\n"
PROGRAM = """
from inarx.kernels.caller import outer
from inarx.kernels.compile import KERNELS
print(outer(1), sum(len(kept[0].stats.cache_hits) for kernel in KERNELS for kept in kernel.versions.values()))
"""
# Permissions do not bind the superuser, so this refuses the test of a folder and the last step of writing a file.
READ_ONLY = "import os\ndef refuse(*_): raise PermissionError\nos.access = lambda *_: False\nos.replace = refuse\n"


@pytest.fixture
def value_and_cache_hits(tmp_path):
    package = tmp_path / "inarx" / "kernels"
    package.mkdir(parents=True)
    (package.parent / "__init__.py").touch()
    for name in ("cache.py", "compile.py", "notice.py", "signatures.py"):
        shutil.copy(Path(kernels.__file__).with_name(name), package)

    def run(added, first="", **variables):
        # Writing the files again also gives them new dates.
        (package / "unrelated.py").write_text(f"# {first!r}")
        (package / "callee.py").write_text(HEAD + f"@kernel\ndef inner(x):\n    return x + {added}\n")
        (package / "caller.py").write_text(
            HEAD + "from inarx.kernels import callee\n@kernel\ndef outer(x: int):\n    return 2 * callee.inner(x)\n"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-B", "-c", first + PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


def test_the_cache_serves_until_a_kernel_that_is_called_changes_even_if_it_is_read_only(value_and_cache_hits):
    assert value_and_cache_hits(1) == ["4", "0"]
    assert value_and_cache_hits(1, READ_ONLY) == ["4", "1"]
    assert value_and_cache_hits(2, READ_ONLY) == ["6", "0"]
    assert value_and_cache_hits(2, NUMBA_DISABLE_JIT="1") == ["6", "0"]


def test_a_damaged_cache_mends_itself(value_and_cache_hits, tmp_path):
    value_and_cache_hits(1)
    for pattern in ("*.nbc", "*.nbi"):
        os.truncate(next(tmp_path.rglob(pattern)), 30)
        assert value_and_cache_hits(1) == ["4", "0"]
    value_and_cache_hits(1)
    assert value_and_cache_hits(1) == ["4", "1"]


@kernel
def _scale(values: Vector, factor: float, count: int, out: Vector) -> None:
    for i in range(count):
        out[i] = factor * values[i]


def test_other_layouts_and_types_are_converted_and_not_compiled_for():
    frozen = np.arange(3.0)
    frozen.flags.writeable = False
    for values in (np.arange(3.0), frozen, np.arange(3), np.arange(3, dtype="f4"), np.arange(0, 3, 0.5)[::2]):
        table = np.zeros((3, 2))
        _scale(values, 2, np.int32(3), table[:, 1])
        assert_array_equal(table, [[0, 0], [0, 2], [0, 4]])
    assert [len(kernel.versions) for kernel in KERNELS if kernel.function is _scale.__wrapped__] == [1]


def test_another_byte_order_is_converted():
    out = np.zeros(3)
    _scale(np.arange(3, dtype=">f4"), 2.0, 3, out)
    assert_array_equal(out, [0, 2, 4])


@pytest.mark.parametrize(("values", "count"), [(np.ones(3), 2.5), (np.ones(3, complex), 3), (np.ones((3, 1)), 3)])
def test_a_conversion_that_would_lose_something_is_refused(values, count):
    with pytest.raises(TypeError):
        _scale(values, 1.0, count, np.empty(3))


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(rule_out)) is rule_out


def test_the_command_compiles_every_declared_signature(capsys):
    assert main(["compile"]) == 0
    assert "kernels are compiled" in capsys.readouterr().out
    assert all(kernel.versions.keys() == kernel.signatures.keys() for kernel in KERNELS)


@pytest.mark.parametrize(("place", "notices"), [("terminal", 1), ("notebook", 1), ("log", 0)])
def test_a_person_is_told_once_that_kernels_are_compiled(monkeypatch, place, notices):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    shell = SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "_is_due", True)
    # A function without a file has no cache.
    assert [kernel(eval(f"lambda: {number}"))() for number in (1, 2)] == [1, 2]
    assert stream.getvalue().count(notice.NOTICE) == notices
