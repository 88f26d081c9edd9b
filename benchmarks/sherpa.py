"""sherpa-onnx against our decoder, on an exported system and a corpus's test set.

python benchmarks/sherpa.py EXP_DIR MODEL_DIR   # Our own recipe.
python benchmarks/sherpa.py EXP_DIR             # The student of zipformer_mmi.sh.
"""

import argparse
import tempfile
from pathlib import Path

import soundfile
from lhotse import CutSet

from icefall_ts.errors import require
from icefall_ts.formats import read_symbols, read_transcripts
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import Recogniser
from icefall_ts.recipe.data.features import FRONT_END, FrontEnd
from icefall_ts.scoring import word_errors


def by_sherpa(folder: Path, cuts: list, max_active: int, **front_end: int) -> dict[str, list[str]]:
    sherpa_onnx = require("sherpa_onnx", "Install it with: pip install sherpa-onnx")
    recogniser = sherpa_onnx.OfflineRecognizer.from_zipformer_ctc(
        model=str(folder / "model.onnx"),
        tokens=str(folder / "tokens.txt"),
        ctc_graph=str(folder / "HLG.fst"),
        ctc_max_active=max_active,
        **front_end,
    )
    spelling = {index: word for word, index in read_symbols(folder / "words.txt").items()}
    found = {}
    for cut in cuts:
        stream = recogniser.create_stream()
        stream.accept_waveform(cut.sampling_rate, cut.load_audio()[0])
        recogniser.decode_stream(stream)
        found[cut.id] = [spelling[index] for index in stream.result.words]
    return found


def by_transcribe(model_dir: Path, cuts: list) -> dict[str, list[str]]:
    recogniser, found = Recogniser(model_dir, keep_silence=True), {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cut.wav")
        for cut in cuts:
            soundfile.write(path, cut.load_audio()[0], cut.sampling_rate, "FLOAT")
            found[cut.id] = [word.word for word in next(recogniser.transcribe([path]))]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exp_dir", type=Path)
    parser.add_argument("model_dir", type=Path, nargs="?")
    parser.add_argument("--max-active", type=int, nargs="+", default=[3000])
    args = parser.parse_args()
    cuts = list(CutSet.from_file(args.exp_dir / "corpus/test.jsonl.gz"))
    ref = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
    if args.model_dir:
        ours, folder = by_transcribe(args.model_dir, cuts), args.model_dir / "sherpa"
        own = FrontEnd.load(args.model_dir / FRONT_END)
        front_end = {"sample_rate": own.sample_rate, "feature_dim": own.bins}
    else:
        student = read_json(args.exp_dir / "chosen/student/choice.json")["name"]
        ours = read_transcripts(args.exp_dir / "decode" / student / "test.txt", "text")
        folder, front_end = args.exp_dir / "export", {}
    print(f"Our decoder: WER {word_errors(ref, ours).wer:.2f}")
    for max_active in args.max_active:
        theirs = by_sherpa(folder, cuts, max_active, **front_end)
        same = sum(list(ours[name]) == theirs[name] for name in ref)
        print(
            f"sherpa-onnx, {max_active} active: WER {word_errors(ref, theirs).wer:.2f}, "
            f"with the same words in {same} of {len(ref)} utterances"
        )


if __name__ == "__main__":
    main()
