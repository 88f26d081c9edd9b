"""Drives the eSpeak NG library. It is run as a program, in the library's data folder.

The library keeps state from one utterance to the next, so only a fresh process repeats a corpus.

Standard input: JSON with "library", "words" and "utterances" (text, voice, rate, pitch, range).
Standard output: a JSON line with "sample_rate" and each word's "phonemes"; then, for each
utterance, a line with a number of bytes, and that many bytes of 16-bit samples.
"""

import ctypes
import json
import sys
from typing import Any

_SYNCHRONOUS = 2
_UTF8 = 1
_PARAMETERS = {"rate": 1, "pitch": 3, "range": 4}
_SPACES_BETWEEN_PHONEMES = ord(" ") << 8
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)


def _check(status: int, action: str) -> None:
    if status:
        sys.exit(f"eSpeak NG could not {action}: status {status}")


def _phonemes(library: Any, word: str) -> list[str]:
    """Without marks of stress and pauses."""
    library.espeak_TextToPhonemes.restype = ctypes.c_char_p
    text = ctypes.c_char_p(word.encode())
    found = library.espeak_TextToPhonemes(ctypes.byref(text), _UTF8, _SPACES_BETWEEN_PHONEMES)
    bare = (phoneme.strip("',%=;") for phoneme in found.decode().split())
    return [phoneme for phoneme in bare if phoneme and not phoneme.startswith("_")]


def main() -> None:
    request, out = json.load(sys.stdin), sys.stdout.buffer
    library = ctypes.CDLL(request["library"])
    sample_rate = library.espeak_Initialize(_SYNCHRONOUS, 0, b".", 0)
    _check(sample_rate <= 0, "start")
    library.espeak_ng_SetRandSeed(ctypes.c_long(1))
    audio = bytearray()

    @_Callback
    def collect(samples: int, count: int, events: int) -> int:
        audio.extend(ctypes.string_at(samples, 2 * count) if samples else b"")
        return 0

    library.espeak_SetSynthCallback(collect)
    _check(library.espeak_SetVoiceByName(b"en-us"), "load American English")
    phonemes = {word: _phonemes(library, word) for word in request["words"]}
    out.write(json.dumps({"sample_rate": sample_rate, "phonemes": phonemes}).encode() + b"\n")
    for utterance in request["utterances"]:
        voice, text = f"en-us+{utterance['voice']}", utterance["text"].encode() + b"\0"
        _check(library.espeak_SetVoiceByName(voice.encode()), f"load the voice {voice}")
        for name, number in _PARAMETERS.items():
            library.espeak_SetParameter(number, utterance[name], 0)
        audio.clear()
        size = ctypes.c_size_t(len(text))
        _check(library.espeak_Synth(text, size, 0, 1, 0, _UTF8, None, None), "speak")
        out.write(b"%d\n" % len(audio) + audio)


if __name__ == "__main__":
    main()
