#!/usr/bin/env python3
"""Join AN4's utterances into shows in MGB's format, to try the recipe without the licensed corpus.

Every tenth training segment gets another's subtitle and a high PMER, for selection to remove.
Beside the shows lie a lexicon, and a segmentation, an STM and a GLM for the test set.
"""

import argparse
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import soundfile

from icefall_ts.errors import InputError
from icefall_ts.formats.files import write_bytes, write_text
from icefall_ts.formats.lexicon import read_lexicon, write_lexicon
from icefall_ts.recipe.corpora.an4 import prepare_an4
from icefall_ts.recipe.settings.data import CorpusSettings

RATE = 16000
PAUSE = 0.4
GLM = ";; Both ways to say a digit count as one.\n[OH] => [ZERO] / [ ] __ [ ]\n"


def write_show(folder: Path, show: str, cuts: list, is_test: bool) -> list[tuple]:
    """Write SHOW.wav and SHOW.xml, and return (speaker, start, end, text) for each segment."""
    pause = np.random.default_rng(0).normal(0, 1e-4, round(PAUSE * RATE))
    root = ElementTree.Element("transcript")
    annotation = "transcript_human" if is_test else "transcript_align"
    group = ElementTree.SubElement(ElementTree.SubElement(root, "body"), "segments")
    group.set("annotation_id", annotation)
    audio, spoken, end = [], [], 0.0
    for number, cut in enumerate(cuts):
        audio += [pause, cut.load_audio()[0]]
        start, end = end + PAUSE, end + PAUSE + cut.duration
        is_wrong = number % 10 == 9 and not is_test
        speaker, text = cut.supervisions[0].speaker, cuts[number - is_wrong].supervisions[0].text
        segment = ElementTree.SubElement(group, "segment", id=f"{show}_{number}", who=speaker)
        segment.attrib.update(starttime=f"{start:.3f}", endtime=f"{end:.3f}")
        if is_test:
            segment.text = text
        else:
            error_rate, awd = f"{80 if is_wrong else number % 7}", cut.duration / len(text.split())
            segment.attrib.update(WMER=error_rate, PMER=error_rate, AWD=f"{awd:.2f}")
            for word in text.split():
                ElementTree.SubElement(segment, "element", type="word").text = word
        spoken.append((speaker, start, end, text))
    ElementTree.indent(root)
    write_bytes(folder / f"xml/{show}.xml", ElementTree.tostring(root, "utf-8"))
    (folder / "wav").mkdir(exist_ok=True)
    soundfile.write(folder / f"wav/{show}.wav", np.concatenate([*audio, pause]), RATE)
    return spoken


def assemble(an4: Path, folder: Path, per_show: int, max_shows: int | None = None) -> None:
    corpus = prepare_an4(an4, CorpusSettings(dev_speakers=1))
    sets = {"train": corpus.cuts["train"] + corpus.cuts["dev"], "dev17b": corpus.cuts["test"]}
    stm, segments = [], []
    for name, cuts in sets.items():
        firsts = range(0, len(cuts), per_show)[:max_shows]
        shows = {f"{name}_{n // per_show:02d}": cuts[n : n + per_show] for n in firsts}
        for show, members in shows.items():
            spoken = write_show(folder, show, members, name == "dev17b")
            if name == "dev17b":
                stm += [
                    f"{show} 0 {who} {a:.3f} {b:.3f} <o> {text}\n" for who, a, b, text in spoken
                ]
                # As a segmenter might, this one misses every other pause.
                for n in range(0, len(spoken), 2):
                    start, end = spoken[n][1], spoken[n : n + 2][-1][2]
                    segments.append(f"{show}-auto-{n:03d} {show} {start:.2f} {end:.2f}\n")
        write_text(folder / name, "".join(f"{show}\n" for show in shows))
    write_text(folder / "dev17b.stm", "".join(stm))
    write_text(folder / "dev17b.segments", "".join(segments))
    write_text(folder / "dev17b.glm", GLM)
    write_lexicon(folder / "lexicon.txt", read_lexicon(an4 / "etc/an4.dic"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("an4", type=Path, help="the AN4 corpus")
    parser.add_argument("folder", type=Path, help="where to write the shows")
    args = parser.parse_args()
    try:
        assemble(args.an4, args.folder, per_show=52)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
