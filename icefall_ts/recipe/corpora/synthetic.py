"""A corpus that eSpeak NG speaks on the spot: word strings in many voices, under noise."""

import io
import json
import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from scipy import signal

from icefall_ts.errors import require
from icefall_ts.formats.files import write_bytes, write_text
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora.corpus import Corpus, whole_file_cut
from icefall_ts.recipe.settings.data import CorpusSettings

_SAMPLE_RATE = 16_000
_SIGNAL_TO_NOISE_DB = (0, 20)
_WORDS = """
    zero one two three four five six seven eight nine ten eleven twelve thirteen thirty fourteen
    forty fifteen fifty sixteen sixty yes no go stop start left right light night north south
    east west up down back pack bat pat bad mad map nap tap cap gap ship chip sip zip sheep cheap
    fine vine line mine red led wed bed dead thin fin tin din
"""
# No voice is in two splits.
_VOICES = {
    "train": """
        Alex Alicia Andrea Andy Denis Diogo Gene Henrique Hugo Lee Marco Michael Nguyen adam anika
        antonio aunty benjamin boris david ed edward f1 f2 f4 grandma gustave iven john klatt
        klatt2 klatt4 m1 m2 m3 m5 m6 m8 marcelo max miguel norbert paul pedro rob sandro steph
        travis
    """,
    "dev": "Annie Mario belinda f3 m4 michel pablo victor",
    "test": "Jacky Mike f5 grandpa klatt3 linda m7 quincy robert zac",
}


def prepare_synthetic(folder: Path, settings: CorpusSettings) -> Corpus:
    """Speak the corpus into `folder`. The lexicon is eSpeak's own, and all words are as likely."""
    loader = require("espeakng_loader", "Install it with: pip install 'icefall_ts[demo]'")
    words = _WORDS.split()
    sizes = {
        "train": settings.train_utterances or 800,
        "dev": settings.test_utterances or 120,
        "test": settings.test_utterances or 150,
    }
    script = [line for split, size in sizes.items() for line in _script(split, size, words)]
    request = {"library": loader.get_library_path(), "words": words, "utterances": script}
    spoken = subprocess.run(
        [sys.executable, "-I", str(Path(__file__).with_name("espeak.py"))],
        input=json.dumps(request).encode(),
        cwd=loader.get_data_path(),
        capture_output=True,
    )
    if spoken.returncode:
        raise ChildProcessError(f"eSpeak NG failed: {spoken.stderr.decode(errors='replace')}")

    stream = io.BytesIO(spoken.stdout)
    header = json.loads(stream.readline())
    cuts: dict[str, list[Any]] = {split: [] for split in sizes}
    for line in progress(script, "synthesis"):
        speech = np.frombuffer(stream.read(int(stream.readline())), np.int16).astype(float)
        speech = signal.resample_poly(speech, _SAMPLE_RATE, header["sample_rate"])
        audio, path = io.BytesIO(), folder / f"{line['id']}.flac"
        recorded = _record(speech, np.random.default_rng(line["seed"]))
        soundfile.write(audio, recorded, _SAMPLE_RATE, format="FLAC")
        write_bytes(path, audio.getvalue())
        text = line["text"].replace(",", "").upper().split()
        cuts[line["split"]].append(whole_file_cut(line["id"], path, text, line["voice"]))

    lexicon = [Pronunciation(w.upper(), tuple(header["phonemes"][w])) for w in words]
    write_text(folder / "uniform.arpa", _uniform_arpa([entry.word for entry in lexicon]))
    return Corpus(cuts, lexicon, folder / "uniform.arpa")


def _script(split: str, size: int, words: list[str]) -> list[dict[str, Any]]:
    """What to say and how. A comma makes a pause."""
    voices, lines = _VOICES[split].split(), []
    rng = np.random.default_rng(list(split.encode()))
    for number in range(size):
        voice = voices[number % len(voices)]
        chosen = rng.choice(words, rng.integers(2, 9))
        lines.append(
            {
                "id": f"{split}-{voice}-{number:04d}",
                "split": split,
                "text": " ".join(word + "," * (rng.random() < 0.15) for word in chosen),
                "voice": voice,
                "rate": int(rng.integers(135, 200)),
                "pitch": int(rng.integers(30, 70)),
                "range": int(rng.integers(30, 80)),
                "seed": int(rng.integers(2**31)),
            }
        )
    return lines


def _record(speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Speech between two silences, through a tilted channel, with coloured noise."""
    speech = signal.lfilter([1, rng.uniform(-0.5, 0.5)], [1], speech)
    level = speech.std() * 10 ** (-rng.uniform(*_SIGNAL_TO_NOISE_DB) / 20)
    speech = np.pad(speech, rng.integers(_SAMPLE_RATE // 10, _SAMPLE_RATE // 3, size=2))
    noise = signal.lfilter([1], [1, -rng.uniform(0, 0.95)], rng.normal(size=len(speech)))
    mixed = speech + noise * level / noise.std()
    return mixed * rng.uniform(0.3, 0.9) / np.abs(mixed).max()


def _uniform_arpa(words: list[str]) -> str:
    score = -math.log10(len(words) + 1)
    entries = "".join(f"{score:.6f}\t{word}\n" for word in ["</s>", *words])
    return f"\\data\\\nngram 1={len(words) + 2}\n\n\\1-grams:\n-99\t<s>\n{entries}\n\\end\\\n"
