"""Long work shows a bar on a terminal, and now and then a line in a log."""

import sys

import pytest

from icefall_ts import progress
from icefall_ts.cli.main import main


@pytest.fixture
def lists(tmp_path):
    (path := tmp_path / "a.nbest").write_text("u -1.5 -2 A B\nv -1 -1 B\n")
    return str(path)


def test_a_terminal_gets_a_bar_beside_the_output(lists, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["lattice", "mbr", lists]) == 0
    printed = capsys.readouterr()
    assert printed.out == "u A B\nv B\n"
    assert printed.err.startswith("\rlattices:") and "0/2" in printed.err


def test_a_log_gets_whole_lines_and_only_from_slow_work(lists, capsys, monkeypatch):
    assert main(["combine", "mbr", lists, lists]) == 0
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LOG_LINES", 0)
    assert main(["combine", "mbr", lists, lists]) == 0
    log = capsys.readouterr().err
    assert "\r" not in log and any(line.startswith("combining:") for line in log.splitlines())
