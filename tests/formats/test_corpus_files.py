import math
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.glm import read_glm
from icefall_ts.formats.mgb import MgbSegment, read_mgb_show
from icefall_ts.formats.segments import Segment, read_data_dir, read_segments

SHOW = """<?xml version="1.0" encoding="utf-8"?>
<transcript><body>
<segments annotation_id="transcript_orig">
  <segment id="1" starttime="0" endtime="9">Tea &amp; cake, "now".</segment>
</segments>
<segments annotation_id="transcript_align">
  <segment id="news_1" who="Ann Lee" starttime="1.5" endtime="3" WMER="50" PMER="12.5" AWD="0.75">
    <element type="word">CAFÉ</element><element type="noise">BANG</element>
    <element type="word">IT&apos;S</element>
  </segment>
</segments>
</body></transcript>
"""
GLM = """;; A comment.
* name "test.glm"
* format = 'NIST1'
* max_nrules = '100'
* copy_no_hit = 'T'
* case_sensitive = 'F'
[colour] => [color] / [ ] __ [ ]  ;; Spelling.
[ALL RIGHT] => [ALRIGHT] / [ ] __ [ ]
[ALL] => [EVERY] / [ ] __ [ ]
UH => %HESITATION / [ ] __ [ ]
[UM] => [] / [ ] __ [ ]
[ISE] => [IZE] / [L] __ [ ]
[GONNA] => [GOING TO] / [ ] __ [ ]
[-] => [ ]
;; INPUT_DEPENDENT_APPLICATION = "ctm"
[HE'S] => [{HE'S / HE IS / HE HAS}] / [ ] __ [ ]
;; INPUT_DEPENDENT_APPLICATION = "(stm|trn)"
[OK] => [{OK / OKAY}] / [ ] __ [ ]
"""
CSRFILT = Path("/usr/lib/sctk/bin/csrfilt.sh")


def written(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_a_show_gives_the_annotation_that_is_asked_for(tmp_path, encoding):
    text = SHOW.replace("utf-8", encoding).replace("\n", "\r\n")
    path = written(tmp_path / "news.xml", text, encoding)
    assert read_mgb_show(path, ["transcript_human", "transcript_align"]) == [
        MgbSegment("news_1", "news", 1.5, 3, "news-Ann_Lee", ("CAFÉ", "IT'S"), 12.5, 50, 0.75)
    ]
    assert read_mgb_show(path, ["transcript_orig"]) == [
        MgbSegment("news-1", "news", 0, 9, "news", ("Tea", "&", "cake", "now"))
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("transcript_align", "other", "it has: transcript_orig, other"),
        ('PMER="12.5"', 'PMER="12,5"', "xml:7: PMER must be a number"),
        ('starttime="1.5"', "", "xml:7: a segment needs"),
        ('endtime="3"', 'endtime="nan"', "xml:7: the times"),
        ("  </segment>", '</segment><segment id="news_1" starttime="4" endtime="5"/>', "line 7"),
        ("</body></transcript>", "", "not valid XML"),
        ("utf-8", "klingon", "xml:1: .*encoding"),
        ("CAFÉ", "<a>" * 200, "nests over"),
        ("<transcript>", '<!DOCTYPE t [<!ENTITY a "b">]><transcript>', "xml:2: .*never expanded"),
        ("<transcript>", '<!DOCTYPE t [<!ENTITY a SYSTEM "news.xml">]><transcript>', "entity"),
        ("<transcript>", '<!DOCTYPE t SYSTEM "t.dtd"><transcript>&nbsp;', "entity 'nbsp'"),
    ],
)
def test_a_faulty_show_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_mgb_show(written(tmp_path / "news.xml", SHOW.replace(old, new)), ["transcript_align"])


@pytest.fixture
def data_dir(tmp_path):
    (folder := tmp_path / "data/train").mkdir(parents=True)
    (tmp_path / "my audio.wav").touch()
    (folder / "wav.scp").write_text("r\tmy audio.wav\n")
    (folder / "segments").write_text("a r 0 1.5\nb r 2 -1\n")
    (folder / "text").write_text("b NO\na YES NO\n")
    (folder / "utt2spk").write_text("a ann\nb bob\n")
    return folder


def test_a_data_directory_with_and_without_segments(data_dir, tmp_path):
    segments, audio = read_data_dir(data_dir)
    assert audio == {"r": tmp_path / "my audio.wav"}
    assert segments == [
        Segment("a", "r", 0, 1.5, "ann", ("YES", "NO")),
        Segment("b", "r", 2, math.inf, "bob", ("NO",)),
    ]
    for name in ("segments", "utt2spk"):
        (data_dir / name).unlink()
    (data_dir / "text").write_text("r YES\n")
    assert read_data_dir(data_dir)[0] == [Segment("r", "r", 0, math.inf, "r", ("YES",))]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("wav.scp", "r touch ran |", "wav.scp:1: holds a command"),
        ("wav.scp", "r absent.wav", "wav.scp:1: there is no audio file"),
        ("wav.scp", "q my audio.wav", "the recording r is not in"),
        ("segments", "a r 0 1\na r 1 2", "segments:2: the id a already stands on line 1"),
        ("segments", "a r 2 1\nb r 2 3", "segments:1: expected"),
        ("text", "a YES", "segments: the utterance b is not in .*text"),
        ("utt2spk", "a s\nb s\nc s", "utt2spk: the utterance c is not in"),
    ],
)
def test_a_faulty_data_directory_is_named(data_dir, monkeypatch, name, text, message):
    monkeypatch.chdir(data_dir)
    (data_dir / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_data_dir(data_dir)
    assert not (data_dir / "ran").exists()


def test_audio_with_decomposed_accents_is_found(data_dir):
    (audio := data_dir / "cafe\u0301.wav").touch()
    written(data_dir / "wav.scp", f"r {audio}\n")
    assert read_data_dir(data_dir)[1]["r"].samefile(audio)


def test_word_maps_differ_by_side(tmp_path):
    path, words = written(tmp_path / "a.glm", GLM), ["he's", "um", "ok", "(gonna)", "all", "right"]
    rest = ["(GOING)", "(TO)", "ALRIGHT"]
    assert read_glm(path, reference=True)(words) == ["HE'S", "{OK", "/", "OKAY}", *rest]
    assert read_glm(path, reference=False)(words[2:]) == ["OK", *rest]
    with pytest.raises(InputError, match=r"b\.glm:2: expected `A => B`"):
        read_glm(written(tmp_path / "b.glm", "A => B\nA -> B"), True)


@pytest.mark.parametrize(
    ("rule", "gives"),
    [
        ("[a] => [{b / {c / d}] / [ ] __ [ ]", "{B / C / D}"),
        ("[a] => [{b / c}", "{B / C}"),
        ("a => b / [ ]", "B"),
        ("* case_sensitive = 'T'\na => b", "A"),
    ],
)
def test_a_malformed_rule_is_taken_as_it_is_meant_and_named(tmp_path, caplog, rule, gives):
    assert read_glm(written(tmp_path / "a.glm", rule), True)(["a"]) == gives.split()
    assert f"a.glm:{len(rule.splitlines())}: the rule" in caplog.text


@pytest.mark.skipif(not CSRFILT.exists(), reason="needs NIST's sctk")
def test_word_maps_agree_with_nist(tmp_path):
    text = "colour colours all right uh (uh) um realise ise gonna (gonna) a-b ok he's"
    words = text.split()
    lines = [[words[(n * k + n // 3) % len(words)] for k in range(7)] for n in range(42)]
    path = written(tmp_path / "a.glm", GLM)
    stm = "".join(f"r 1 s {n} {n + 1} <o> {' '.join(line)}\n" for n, line in enumerate(lines))
    environment = {"PATH": f"{CSRFILT.parent}:/usr/bin:/bin"}
    command = [CSRFILT, "-i", "stm", "-t", "ref", path]
    theirs = subprocess.run(command, input=stm, env=environment, capture_output=True, text=True)
    ours = read_glm(path, reference=True)
    assert [line.split()[6:] for line in theirs.stdout.upper().splitlines()] == list(
        map(ours, lines)
    )


@pytest.mark.parametrize(
    ("clean", "read"),
    [
        (SHOW, lambda path: read_mgb_show(path, ["transcript_align"])),
        (GLM, lambda path: read_glm(path, True)(["a", "(uh)", "ok"])),
        ("a r 0 1.5\nb r 2 -1\n", read_segments),
        ("r my audio.wav\n", lambda path: read_data_dir(path.parent)),
    ],
    ids=["mgb", "glm", "segments", "wav.scp"],
)
@given(st.integers(0, 999), st.integers(0, 9), st.binary(max_size=3) | st.text('<>&"[]{}/_=- \n09'))
def test_damage_raises_only_input_errors(tmp_path_factory, clean, read, place, cut, junk):
    data, place = clean.encode(), place % len(clean)
    path = tmp_path_factory.getbasetemp() / "wav.scp"
    junk = junk if isinstance(junk, bytes) else junk.encode()
    path.write_bytes(data[:place] + junk + data[place + cut :])
    with suppress(InputError):
        assert read(path) is not None
