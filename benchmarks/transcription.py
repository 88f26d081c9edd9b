"""What silence does to the words of `transcribe`, and what length does to its memory.

    python benchmarks/transcription.py silence MODEL_DIR $ICEFALL_TS_DATA/corpora/an4
    python benchmarks/transcription.py memory MODEL_DIR $ICEFALL_TS_DATA/corpora/an4

MODEL_DIR is an export of an AN4 system. Both use AN4's test files. Memory figures need Linux.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

RATE = 16000
SILENCES = {  # The standard deviation of their noise, in steps of 16-bit samples.
    "digital": 0.0,
    "-90 dB": 1.0,
    "-80 dB": 3.3,
    "-60 dB": 33.0,
}
PLACES = {"before": 0.0, "within": 0.5, "after": 1.0}  # As a share of the file.


def read_test_set(corpus: Path) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    paths = sorted(corpus.glob("wav/an4test_clstk/*/*.flac"))
    lines = re.findall(r"(.*)\((.*)\)", (corpus / "etc/an4_test.transcription").read_text())
    texts = {name: [w for w in text.split() if w not in ("<s>", "</s>")] for text, name in lines}
    return {path.stem: soundfile.read(path, dtype="int16")[0] for path in paths}, texts


def silence(model: Path, corpus: Path, kinds: Sequence[str], seconds: float, folder: Path) -> None:
    from icefall_ts.recipe import Recogniser
    from icefall_ts.scoring import word_errors

    recogniser, noise = Recogniser(model), np.random.default_rng(0)
    audio, texts = read_test_set(corpus)

    def words(deviation: float, place: float, length: int) -> dict[str, list[str]]:
        heard = {}
        for name, samples in audio.items():
            added = noise.normal(0, deviation, length).round()
            changed = np.insert(samples, round(place * len(samples)), added)
            soundfile.write(folder / "a.wav", changed, RATE)
            heard[name] = [word.word for word in next(recogniser.transcribe([folder / "a.wav"]))]
        return heard

    plain = words(0.0, 0.0, 0)
    print(f"No silence: WER {word_errors(texts, plain).wer:.2f}. With it, WER (words changed):")
    for kind in kinds:
        cells = []
        for name, place in PLACES.items():
            heard = words(SILENCES[kind], place, round(seconds * RATE))
            wer, changed = word_errors(texts, heard).wer, word_errors(plain, heard).errors
            cells.append(f"{name} {wer:.2f} ({changed})")
        print(f"{kind}: {', '.join(cells)}", flush=True)


def memory(model: Path, corpus: Path, lengths: Sequence[float], folder: Path) -> None:
    speech = np.concatenate(list(read_test_set(corpus)[0].values()))
    for minutes in lengths:
        with soundfile.SoundFile(folder / "a.wav", "w", RATE, 1) as file:
            total = round(minutes * 60 * RATE)
            for start in range(0, total, len(speech)):
                file.write(speech[: total - start])
        command = [sys.executable, "-m", "icefall_ts", "transcribe", model, folder / "a.wav"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            words = len(process.stdout.read().split()) - 1
            _, _, usage = os.wait4(process.pid, 0)
        peak, cpu = usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime
        print(
            f"{minutes:g} minutes: {words} words, {peak:.0f} MB, {cpu:.1f} CPU-seconds", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("silence", "memory"))
    parser.add_argument("model", type=Path)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--kind", action="append", choices=SILENCES, help="default: all")
    parser.add_argument("--seconds", type=float, default=3.0, help="of silence")
    parser.add_argument("--minutes", type=float, nargs="+", default=[1, 20, 180])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.what == "silence":
            silence(
                args.model, args.corpus, args.kind or list(SILENCES), args.seconds, Path(folder)
            )
        else:
            memory(args.model, args.corpus, args.minutes, Path(folder))


if __name__ == "__main__":
    main()
