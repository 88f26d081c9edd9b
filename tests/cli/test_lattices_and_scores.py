"""The score, lattice and combine commands, as a user runs them."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from icefall_ts.cli.main import main
from icefall_ts.decode import Lattice, write_lattices


def two_slots(first, second):
    """The probability of "a" against "x", and then of "b" against "y"."""
    acoustic = np.log([first, 1 - first, second, 1 - second])
    return Lattice([0, 0, 1, 1], [1, 1, 2, 2], tuple("axby"), acoustic, [-1, 0, 0, 0], [0, 1, 2])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("ref").write_text("u a b\nv c\n")
    Path("hyp").write_text("a y (u)\nc d (v)\n")
    Path("words.txt").write_text("<eps> 0\na 1\nb 2\nx 3\ny 4\n")
    write_lattices("one.npz", {"u": two_slots(0.9, 0.4), "v": Lattice.empty()})
    write_lattices("two.slf", {"u": two_slots(0.4, 0.9)})

    def command(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return command


def test_score(run):
    report = json.loads(run("score ref hyp --json"))
    assert (report["errors"], report["words"], report["wer"]) == (2, 3, pytest.approx(200 / 3))
    assert run("score ref hyp --cer --details d").startswith("CER 66.67% [2 / 3, 1 ins, 0 del")
    assert "u a (b->y)\nv c (*->d)\n" in Path("d").read_text()


def test_score_other_references(run):
    Path("recogs.txt").write_text("u:\tref=['a', 'b']\nu:\thyp=['a']\n")
    assert json.loads(run("score recogs.txt --json"))["deletions"] == 1
    Path("ref.stm").write_text("u 1 s 0 2 (uh) A { b / y }\n")
    run("lattice mbr one.npz -o hyp.ctm")
    assert run("score ref.stm hyp.ctm --ignore-case").startswith("WER 0.00% [0 / 3")
    Path("silent").write_text("u\n")
    assert "no words" in run("score silent hyp --json", status=1)
    assert "give HYP too" in run("score ref", status=1)


def test_compare_cross_wer_and_conversion(run):
    report = json.loads(run("compare ref hyp ref --json"))
    assert report["matched_pairs"]["mean"] == 1
    assert report["probability_of_improvement"] is report["systems"][0]["interval"] is None
    said = run("compare ref hyp ref")
    assert "too few segments to tell" in said and "interval" not in said and "resampled" not in said
    Path("more").write_text("".join(f"u{n} a b\n" for n in range(8)))
    Path("worse").write_text("".join(f"u{n} x {'by'[n % 2]}\n" for n in range(8)))
    said = run("compare more worse more")
    assert "more is better" in said and "95% interval" in said and "in 100.0% of resampled" in said
    assert run("cross-wer ref hyp") == "cross-WER 58.33%\n"
    assert run("transcripts ref --to trn") == "a b (u)\nc (v)\n"


def test_best_path(run, caplog):
    assert run("lattice best-path one.npz") == run("lattice mbr one.npz") == "u a y\nv\n"
    assert "empty, without any path, for 1 utterance (v)" in caplog.text
    run("lattice convert one.npz lat.gz --to kaldi --words words.txt")
    assert run("lattice best-path lat.gz --lm-scale 10") == "u 3 4\nv\n"
    assert run("lattice best-path lat.gz --words words.txt --to trn") == "a y (u)\n(v)\n"
    assert "'u': CTM output needs times" in run("lattice best-path lat.gz --to ctm", status=1)
    ctm = "u 1 0.000 1.000 a 0.9000\nu 1 1.000 1.000 y 0.6000\n;; no words: v\n"
    assert run("lattice best-path one.npz --lm-scale 0 --to ctm") == ctm


def test_other_views_of_a_lattice(run):
    networks = "u [ a 0.9 x 0.1 ] [ y 0.6 b 0.4 ]\nv\n"
    assert run("lattice confusion one.npz --lm-scale 0") == networks
    posteriors = "u a 0.9000 b 0.4000\nv c 0.0000\n"
    assert run("lattice ref-posteriors one.npz --ref ref --lm-scale 0") == posteriors
    assert json.loads(run("lattice oracle one.npz --ref ref --json"))["errors"] == 1
    run("lattice prune one.npz pruned.npz --beam 0")
    assert "u\t3\t2\t2\t2.00\n" in run("lattice info pruned.npz")
    assert run("lattice sample pruned.npz -n 2") == "u a y\nu a y\n"


@pytest.mark.parametrize("method", ["mbr", "cnc"])
def test_combination_across_formats(run, method):
    run("lattice nbest one.npz -o one.list")
    for first in ("one.npz", "one.list"):
        line = f"combine {method} {first} two.slf --lm-scale 0"
        assert run(line) == "u a b\nv\n"
        assert run(f"{line} --weights 9,1") == run(f"{line} --acoustic-scale 1,0") == "u a y\nv\n"
    assert "3 values for 2 systems" in run(f"{line} --word-penalty 1,2,3", status=1)


def test_cnc_of_sausages(run):
    Path("sausages").write_text("u [ A 0.4 X 0.6 ] [ B 0.9 Y 0.1 ]\n")
    assert run("combine cnc one.npz sausages --lm-scale 0 --ignore-case") == "u a b\nv\n"


def test_rover(run):
    run("lattice mbr one.npz --lm-scale 0 -o one.ctm")
    run("lattice mbr two.slf --lm-scale 0 -o two.ctm")
    voted = run("combine rover one.ctm two.ctm --alpha 0 --to ctm")
    assert voted == "u 1 0.000 1.000 a 0.9000\nu 1 1.000 1.000 b 0.9000\n;; no words: v\n"
    assert run("combine rover two.ctm ref hyp") == "u a b\nv c d\n"
    assert "needs times" in run("combine rover ref hyp --to ctm", status=1)


def test_a_reference_may_come_through_a_pipe(tmp_path, capsys):
    (hyp := tmp_path / "hyp").write_text("u a c\n")
    reading, writing = os.pipe()
    os.write(writing, b"u a b\n")
    os.close(writing)
    assert main(["compare", f"/dev/fd/{reading}", str(hyp), str(hyp)]) == 0
    os.close(reading)
    assert "WER 50.00%" in capsys.readouterr().out
