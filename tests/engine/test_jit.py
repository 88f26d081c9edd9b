import os
import subprocess
import sys

PROGRAM = """
from icefall_ts.engine.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_ranks_that_start_together_share_a_cache_in_a_read_only_install(tmp_path):
    # A file where a folder should be refuses writes even to root.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "scratch").mkdir()
    (tmp_path / "program.py").write_text(PROGRAM)
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env.update(HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path / "scratch"))

    def start():
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)

    assert [rank.communicate()[0].split()[0] for rank in [start(), start()]] == ["42", "42"]
    assert start().communicate()[0].split() == ["42", "1"]


def test_compiling_is_announced_once_and_loading_is_not(tmp_path):
    program = """
import logging
logging.basicConfig(level=logging.INFO)
from icefall_ts.engine.jit import kernel

def double(x):
    return 2 * x

double.__module__ = "icefall_ts.engine.jit"
compiled = kernel(double)
compiled(1), compiled(1.0)
"""
    (tmp_path / "program.py").write_text(program)
    command = [sys.executable, tmp_path / "program.py"]
    logs = [subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [log.stderr.count("Compiling") for log in logs] == [1, 0]
