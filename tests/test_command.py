"""What holds for every sub-command of icefall-ts."""

import argparse
import os
import subprocess
import sys

import pytest

from icefall_ts.cli.main import build_parser, main


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from parsers(child)


@pytest.mark.parametrize("parser", [*parsers(build_parser())], ids=lambda parser: parser.prog)
def test_help_explains_the_command_and_every_option(parser):
    assert parser.description
    assert parser.prog in parser.format_help()
    options = [a for a in parser._actions if not isinstance(a, argparse._SubParsersAction)]
    assert [action.dest for action in options if not action.help] == []


def test_help_loads_nothing_heavy():
    program = "import sys, icefall_ts.cli.main as m; m.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"torch", "numba", "numpy", "lhotse", "matplotlib"} & set(loaded)


def test_output_is_utf_8_in_any_locale(tmp_path):
    (tmp_path / "lattice").write_text("N=2 L=1\nI=0\nI=1\nJ=0 S=0 E=1 W=ÉTÉ\n", encoding="utf-8")
    command = [sys.executable, "-m", "icefall_ts", "lattice", "best-path", tmp_path / "lattice"]
    printed = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert printed.decode().split()[1:] == ["ÉTÉ"]


def test_doctor_says_what_works_and_how_to_get_the_rest(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "k2", None)
    assert main(["doctor"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["cpu", "works"] in lines
    assert ["torch", "works"] in lines
    assert "Install the k2 wheel" in " ".join(next(line for line in lines if line[:1] == ["k2"]))
