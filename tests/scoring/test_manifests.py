"""lhotse's cuts and supervisions as the reference, with hypotheses keyed in each usual way."""

import json
from pathlib import Path

import pytest

from icefall_ts import InputError
from icefall_ts.cli.main import main
from icefall_ts.formats import read_transcripts

lhotse = pytest.importorskip("lhotse", reason="lhotse writes the manifests")


@pytest.fixture
def cuts(tmp_path, monkeypatch):
    """One cut with two supervisions, listed out of order, one with one, and one with none."""
    monkeypatch.chdir(tmp_path)
    source = lhotse.AudioSource("command", [0], "touch ran")
    recording = lhotse.Recording("rec", [source], 16000, 480000, 30.0)

    def cut(name, start, *spoken):
        supervisions = [lhotse.SupervisionSegment(s, "rec", at, 1, text=t) for s, at, t in spoken]
        return lhotse.MonoCut(name, start, 10, 0, supervisions, recording=recording)

    made = [
        cut("many", 0, ("s2", 5, "so be it"), ("s1", 1, "we went"), ("s3", 7, "a cafe\u0301")),
        cut("one", 10, ("s4", 0, "home")),
        cut("none", 20),
    ]
    lhotse.CutSet.from_cuts(made).to_file("cuts.jsonl.gz")
    return made


def score(capsys, ref, hyp):
    Path("hyp").write_text(hyp, encoding="utf-8")
    assert main(["score", ref, "hyp", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    return report["errors"], report["words"], report["utterances"], report["missing"]


def recogs(*results):
    """As icefall stores results: sorted, and so not in the order of the supervisions."""
    rows = sorted((name, ref.split(), hyp.split()) for name, ref, hyp in results)
    return "".join(f"{name}:\tref={ref}\n{name}:\thyp={hyp}\n" for name, ref, hyp in rows)


@pytest.mark.parametrize(
    ("hyp", "utterances"),
    [
        ("many we want so be it a café\none home\n", 2),
        ("many we went so be it a café\none home\nnone uh\n", 3),
        ("s1 we want\ns2 so be it\ns3 a café\ns4 home\n", 4),
        ("rec we want so be it a café home\n", 1),
        ("many so be it\nmany we want\nmany a café\none home\n", 4),
        (
            recogs(
                ("many", "SO BE IT.", "so be it"),
                ("many", "we went <noise>", "we want"),
                ("many", "a café", "a café"),
                ("one", "home", "home"),
            ),
            4,
        ),
    ],
)
def test_each_way_of_keying_the_hypotheses(cuts, capsys, hyp, utterances):
    assert score(capsys, "cuts.jsonl.gz", hyp) == (1, 8, utterances, [])
    assert not Path("ran").exists()


def test_a_supervision_without_a_hypothesis_is_deleted(cuts, capsys):
    hyp = recogs(("many", "we went", "we went"), ("many", "a café", "a café"))
    assert score(capsys, "cuts.jsonl.gz", hyp) == (4, 8, 4, ["many", "one"])


def test_recogs_alone_may_repeat_an_id(cuts, capsys):
    Path("recogs").write_text(recogs(("c", "a b", "a"), ("c", "d", "d")))
    assert main(["score", "recogs"]) == 0
    assert capsys.readouterr().out.startswith("WER 33.33% [1 / 3")


@pytest.mark.parametrize("name", ["joined.jsonl", "joined.json"])
def test_mixed_and_padded_cuts(cuts, name):
    joined = cuts[1].append(cuts[0]).pad(duration=25).with_id("joined")
    lhotse.CutSet.from_cuts([joined]).to_file(name)
    assert read_transcripts(name) == {
        "joined": ["home", "we", "went", "so", "be", "it", "a", "café"]
    }


def test_supervisions(cuts, capsys):
    lhotse.SupervisionSet.from_segments(cuts[0].supervisions).to_file("sups.jsonl.gz")
    assert score(capsys, "sups.jsonl.gz", "s1 we\ns2 so be it\n") == (3, 7, 3, ["s3"])


def test_faults_are_named(cuts, capsys):
    lhotse.RecordingSet.from_recordings([cuts[0].recording]).to_file("recordings.jsonl")
    cuts[1].supervisions[0].text = None
    lhotse.CutSet.from_cuts(cuts).to_file("untranscribed.jsonl")
    Path("truncated").write_text(Path("untranscribed.jsonl").read_text()[:99])
    Path("hyp").write_text("one a\none b\n")
    for ref, message in {
        "recordings.jsonl": "recordings.jsonl:1: is neither a lhotse cut nor a supervision",
        "untranscribed.jsonl": "untranscribed.jsonl:2: supervision 's4' has no text",
        "truncated": "truncated:1: damaged or truncated JSON",
        "cuts.jsonl.gz": "hyp:2: 'one' has 2 hypotheses, but only 1 supervision",
    }.items():
        assert main(["score", ref, "hyp"]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("before", "start", "message"),
    [("# mine\n", "0", "s.jsonl:1: damaged"), ("", '"NA"', "s.jsonl:1: start must be a number")],
)
def test_a_damaged_manifest_names_its_line(tmp_path, before, start, message):
    line = f'{{"id": "u", "recording_id": "r", "start": {start}, "text": "A"}}\n'
    (tmp_path / "s.jsonl").write_text(before + line)
    with pytest.raises(InputError, match=message):
        read_transcripts(tmp_path / "s.jsonl")


def test_a_supervision_needs_its_start(tmp_path):
    (tmp_path / "s.jsonl").write_text('{"id": "u", "recording_id": "r", "text": "A"}\n')
    with pytest.raises(InputError, match="jsonl:1: start must be a number"):
        read_transcripts(tmp_path / "s.jsonl")


@pytest.mark.parametrize("text", [5, "CAF\udce9"])
def test_a_text_of_another_kind_is_named(tmp_path, text):
    said = {"id": "a", "recording_id": "a", "start": 0, "text": text}
    (tmp_path / "a.jsonl").write_text(json.dumps(said))
    with pytest.raises(InputError, match=r"a\.jsonl:1: text must be a string"):
        read_transcripts(tmp_path / "a.jsonl")
