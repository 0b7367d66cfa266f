"""How kernels are compiled and cached, on a small package that holds a copy of inarx's way of compiling."""

import os
import subprocess
import sys
from pathlib import Path

from inarx import kernels

HEAD = "from small.compile import kernel\n"
PROGRAM = "from small.caller import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


def test_a_change_to_one_kernel_reaches_its_cached_callers(tmp_path):
    package = tmp_path / "small"
    package.mkdir()
    (package / "__init__.py").touch()
    for name in ("compile.py", "notice.py", "signatures.py"):
        source = Path(kernels.__file__).with_name(name).read_text(encoding="utf-8")
        (package / name).write_text(source.replace("inarx.kernels", "small"), encoding="utf-8")
    (package / "caller.py").write_text(
        HEAD + "from small.callee import inner\n@kernel\ndef outer(x: int):\n    return 2 * inner(x)\n"
    )

    def value_and_cache_hits(added):
        (package / "callee.py").write_text(HEAD + f"@kernel\ndef inner(x):\n    return x + {added}\n")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_cache_hits(1) == ["4", "0"]
    assert value_and_cache_hits(1) == ["4", "1"]
    assert value_and_cache_hits(2) == ["6", "0"]
