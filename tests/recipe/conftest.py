import numpy as np
import pytest
import soundfile

_SPEAKERS = {"train": ["faaa", "fbbb", "maaa", "mbbb"], "test": ["fccc"]}


@pytest.fixture
def an4_folder(tmp_path):
    """A few utterances of noise in AN4's layout. Female speakers are WAV, and male ones FLAC."""
    root, rng = tmp_path / "my corpora" / "an4", np.random.default_rng(0)
    (root / "etc").mkdir(parents=True)
    for part, speakers in _SPEAKERS.items():
        ids, lines = [], []
        for speaker in speakers:
            (root / "wav" / part / speaker).mkdir(parents=True)
            for number, words in enumerate(["YES", "NO YES"]):
                ids.append(f"{part}/{speaker}/an{number}-{speaker}-b")
                lines.append(f"<s> {words} </s> (an{number}-{speaker}-b)")
                path = root / "wav" / f"{ids[-1]}.{'wav' if speaker[0] == 'f' else 'flac'}"
                soundfile.write(path, rng.normal(0, 0.02 + 0.1 * number, 8000), 16000)
        (root / f"etc/an4_{part}.fileids").write_text("\n".join(ids) + "\n")
        (root / f"etc/an4_{part}.transcription").write_text("\n".join(lines) + "\n")
    (root / "etc/an4.dic").write_text("NO N OW\nYES Y EH S\n")
    (root / "etc/an4.lm").write_text(
        "A comment may quote the format:\n\\1-grams:\np_1 wd_1\n"
        "\\data\\\nngram 1=4\n\n\\1-grams:\n-99 <s>\n-0.5 </s>\n-0.5 NO\n-0.5 YES\n\n\\end\\\n"
    )
    return root
