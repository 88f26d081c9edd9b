"""`icefall-ts score` beside csrfilt.sh and sclite, on generated files with what real ones hold."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from icefall_ts.cli.main import main
from tests.words import corrupted, needs_sctk, random_transcripts

NIST = Path("/usr/lib/sctk/bin")
pytestmark = needs_sctk

BUCKWALTER = ["r}ys", "$y}", "}h", "AlwzrA'", "*lk", "h*", ">n", "<lY", "|xr", "m&t", "a/b", "a@b"]
GLM = """;; Latin-1, with an unmatched brace.
* name "test.glm"
* format = 'NIST1'
* max_nrules = '100'
* copy_no_hit = 'T'
* case_sensitive = 'F'
schrÖder => schroeder
uh => / [ ] __ [ ] ;; A hesitation.
'n' => and / [ ] __ [ ]
"gonna" => "going to" / [ ] __ [ ]
[it's] => [{it's / it is / it has}] / [ ] __ [ ]
[ok] => [{ok / o k}] / [ ] __ [ ]
[king's] => [{king is / {king has / king's}] / [ ] __ [ ]
;; INPUT_DEPENDENT_APPLICATION = "^h.p$"
colour => color
"""
SPOKEN = ["it's", "it", "is", "has", "ok", "o", "k", "uh", "'n'", "and", "gonna", "to", "colour"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ours(capsys, *arguments):
    assert main(["score", *arguments, "--json", "--replications", "1"]) == 0
    report = json.loads(capsys.readouterr().out)
    return [report[name] for name in ("words", "substitutions", "deletions", "insertions")]


def theirs(ref, ref_format, hyp, hyp_format, *options):
    command = ["sctk", "sclite", "-r", ref, ref_format, "-h", hyp, hyp_format, "-D", *options]
    report = subprocess.run([*command, "-o", "rsum", "stdout"], capture_output=True, check=True)
    totals = re.search(rb"\| Sum .*", report.stdout)[0]
    _, words, _, substitutions, deletions, insertions, *_ = map(int, re.findall(rb"\d+", totals))
    return [words, substitutions, deletions, insertions]


def csrfilt(source, format, side):
    command = [NIST / "csrfilt.sh", "-i", format, "-t", side, "glm"]
    with open(source) as text, open(f"{source}.filt", "w") as filtered:
        environment = {"PATH": f"{NIST}:/usr/bin:/bin"}
        subprocess.run(command, stdin=text, stdout=filtered, env=environment, check=True)
    return f"{source}.filt"


def write_timed(rng, ref, hyp, labels=("<o,f0>",), tails=("",), spell=str, open_ended=False):
    """Files without suffixes. Each recording has five segments, which words may straddle."""
    stm, ctm, last = [";; a comment"], [";; a comment"], len(ref) - 1
    for index, (name, words) in enumerate(ref.items()):
        recording, start = f"Rec{index // 5:03}", 10 * (index % 5)
        end = "inf" if open_ended and (index % 5 == 4 or index == last) else start + 10
        stm.append(f"{recording} A 7 {start} {end} {rng.choice(labels)} {' '.join(words)}")
        for position, word in enumerate(hyp[name]):
            step = 10 / len(hyp[name])
            times = f"{start + (position + 0.613) * step:.3f} {0.9 * step:.3f}"
            ctm.append(f"{spell(recording + ' A')} {times} {word} {rng.choice(tails)}")
    Path("ref").write_text("\n".join(stm) + "\n", encoding="utf-8")
    Path("hyp").write_text("\n".join(ctm) + "\n", encoding="utf-8")


def test_braces_and_other_signs_inside_words(capsys):
    rng = np.random.default_rng(0)
    vocabulary = [*BUCKWALTER, "10\u00a0000", "}"]
    plain = random_transcripts(rng, 200, vocabulary)
    ref = {
        name: [*words, *rng.choice(["", "{a/b}", "{a/@}c", "{ a / b c }", "{c}", "(r}ys)"]).split()]
        for name, words in plain.items()
    }
    write_timed(rng, ref, corrupted(rng, plain, 0.3, [*vocabulary, *"abc"]), ["<o>", ""])
    assert ours(capsys, "ref", "hyp") == theirs("ref", "stm", "hyp", "ctm", "-s")


def test_placeholders_and_ids_in_another_case(capsys):
    rng = np.random.default_rng(1)
    ref = random_transcripts(rng, 100)
    tails = ["", "NA", "<NA> lex spk", "-nan", "0.5", "-", "1 lex <NA> <NA> <NA>"]
    write_timed(rng, ref, corrupted(rng, ref, 0.3), ["<o>", "<NA>", ""], tails, str.lower, True)
    assert ours(capsys, "ref", "hyp") == theirs("ref", "stm", "hyp", "ctm")


def test_trn_ids_and_alternatives_on_both_sides(capsys):
    rng = np.random.default_rng(2)
    vocabulary = [*"abcd", "(a)", "{ a / b c }", "{ d / b }"]
    ref = random_transcripts(rng, 200, vocabulary)
    forms = [" (Spk-{})", "(Spk-x {})", " (Spk_{}.wav) ", "\t(Spk-{}) -12.5"]
    for path, side in {"ref": ref, "hyp": corrupted(rng, ref, 0.4, vocabulary)}.items():
        lines = [" ".join(words) + forms[n % 4].format(n) for n, words in enumerate(side.values())]
        lines = [line.lower() for line in lines[::-1]] if path == "hyp" else [*lines, lines[0]]
        Path(path).write_text("\n".join(["** a comment", *lines, ""]))
    expected = theirs("ref", "trn", "hyp", "trn", "-i", "rm")
    assert ours(capsys, "ref", "hyp", "--markup") == expected


@pytest.mark.skipif(not NIST.exists(), reason="needs csrfilt.sh where Debian puts it")
def test_a_glm_in_latin_1_with_a_malformed_rule(capsys, caplog):
    rng = np.random.default_rng(3)
    Path("glm").write_text(GLM, encoding="latin-1")
    ref = random_transcripts(rng, 200, [*SPOKEN, "king", "(gonna)"])
    # csrfilt.sh makes a word of the confidence where a rule leaves no word, so there are none.
    hyp = corrupted(rng, ref, 0.4, [*SPOKEN, "king's"])
    write_timed(rng, ref, {u: [w.strip("()") for w in ws if w != "uh"] for u, ws in hyp.items()})
    filtered_ref, filtered_hyp = csrfilt("ref", "stm", "ref"), csrfilt("hyp", "ctm", "hyp")
    expected = theirs(filtered_ref, "stm", filtered_hyp, "ctm")
    assert "<ALT_BEGIN>" in Path(filtered_hyp).read_text()
    assert ours(capsys, filtered_ref, filtered_hyp, "--ignore-case") == expected
    assert ours(capsys, "ref", "hyp", "--glm", "glm") == expected
    assert "glm:7: is not UTF-8" in caplog.text and "glm:13: the rule has an unm" in caplog.text
