"""Confusion networks as Kaldi prints them: `utterance [ word posterior ... ] [ ... ]` a line."""

from collections.abc import Mapping, Sequence

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import check_fields
from icefall_ts.formats.files import PathLike, normalise, split_fields, verbatim_lines

_NO_WORD = "<eps>"


def is_sausages(data: bytes) -> bool:
    """Whether the first line with more than an id goes on with a bracket."""
    rows = (line.replace(b"\0", b"").split() for line in data[:100_000].splitlines())
    return next((row[1] for row in rows if len(row) > 1), b"") == b"["


def parse_sausages(text: str, path: PathLike) -> dict[str, list[dict[str, float]]]:
    """The slots of each utterance. `<eps>`, or 0 among integer word ids, becomes ""."""
    networks: dict[str, list[dict[str, float]]] = {}
    for number, line in verbatim_lines(text):
        name, *fields = split_fields(line)
        name = normalise(name)
        if name in networks:
            raise InputError(f"{path}:{number}: utterance {name!r} stands twice")
        try:
            networks[name] = _slots(fields)
        except (ValueError, StopIteration):
            raise InputError(
                f"{path}:{number}: expected `utterance [ word posterior ... ] [ ... ]`, found "
                f"{line[:80]!r}"
            ) from None
    slots = [slot for network in networks.values() for slot in network]
    no_word = "0" if all(word.isdecimal() for slot in slots for word in slot) else _NO_WORD
    return {
        name: [{"" if w == no_word else w: p for w, p in slot.items()} for slot in network]
        for name, network in networks.items()
    }


def format_sausages(networks: Mapping[str, Sequence[Mapping[str, float]]]) -> str:
    words = {word for network in networks.values() for slot in network for word in slot if word}
    no_word = "0" if all(word.isdecimal() for word in words) else _NO_WORD
    lines = []
    for name, network in networks.items():
        check_fields(name, [word for slot in network for word in slot if word])
        slots = (" ".join(f"{w or no_word} {p:.6g}" for w, p in slot.items()) for slot in network)
        lines.append(" ".join([name, *(f"[ {slot} ]" for slot in slots)]) + "\n")
    return "".join(lines)


def _slots(fields: list[str]) -> list[dict[str, float]]:
    slots, rest = [], iter(fields)
    for bracket in rest:
        if bracket != "[":
            raise ValueError
        slot: dict[str, float] = {}
        while (word := next(rest)) != "]":
            slot[word] = slot.get(word, 0.0) + float(next(rest))
        slots.append(slot)
    return slots
