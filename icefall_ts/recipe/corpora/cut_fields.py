"""Checks a cut as its JSON has it, since lhotse would fail later without naming the field."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from icefall_ts.errors import InputError
from icefall_ts.formats.manifests import TEXT, is_text


class _Rule(NamedTuple):
    expected: str
    holds: Callable[[Any], bool]
    required: bool = True

    @property
    def if_given(self) -> "_Rule":
        return self._replace(required=False)


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _is_channel(value: Any) -> bool:
    numbers = value if isinstance(value, list) else [value]
    return bool(numbers) and all(type(number) is int and number >= 0 for number in numbers)


_TEXT = _Rule(TEXT, is_text)
_ID = _Rule(TEXT, lambda value: is_text(value) or type(value) is int)
_PATH = _Rule("a string", lambda value: isinstance(value, str) and "\0" not in value)
_SECONDS = _Rule("a number of seconds", _is_number)
_FROM_ZERO = _Rule("a number of seconds, from 0 on", lambda v: _is_number(v) and v >= 0)
_COUNT = _Rule("a number, from 0 on", _FROM_ZERO.holds)
_POSITIVE = _Rule("a number above 0", lambda value: _is_number(value) and value > 0)
_CHANNEL = _Rule("a channel's number, or a list of them", _is_channel)
_OBJECT = _Rule("an object", lambda value: isinstance(value, dict))
_OBJECTS = _Rule("a list of objects", lambda v: isinstance(v, list) and all(map(_OBJECT.holds, v)))

_CUT = {
    "id": _ID,
    "start": _FROM_ZERO,
    "duration": _FROM_ZERO,
    "channel": _CHANNEL,
    "supervisions": _OBJECTS.if_given,
    "recording": _OBJECT.if_given,
    "features": _OBJECT.if_given,
}
_MIX = {"id": _ID, "tracks": _OBJECTS}
_PADDING = {"id": _ID, "duration": _FROM_ZERO, "sampling_rate": _POSITIVE}
_PARTS = {
    "supervisions": {
        "id": _ID,
        "recording_id": _ID,
        "start": _SECONDS,
        "duration": _SECONDS,
        "channel": _CHANNEL.if_given,
        "text": _TEXT.if_given,
        "speaker": _Rule(TEXT, lambda value: is_text(value) or not isinstance(value, str), False),
    },
    "recording": {
        "id": _ID,
        "sources": _OBJECTS,
        "sampling_rate": _POSITIVE,
        "num_samples": _COUNT,
        "duration": _FROM_ZERO,
    },
    "sources": {"type": _TEXT, "channels": _CHANNEL, "source": _PATH},
    "features": {
        "type": _TEXT,
        "num_frames": _COUNT,
        "num_features": _POSITIVE,
        "frame_shift": _POSITIVE,
        "sampling_rate": _POSITIVE,
        "start": _SECONDS,
        "duration": _FROM_ZERO,
        "storage_type": _TEXT,
        "storage_path": _PATH,
        "storage_key": _PATH,
    },
    "tracks": {
        "cut": _OBJECT,
        "offset": _FROM_ZERO.if_given,
        "snr": _Rule("a number", _is_number, False),
    },
}


def check_cut(entry: Mapping[str, Any], place: str) -> None:
    """Raise for the first field that is missing or of the wrong kind."""
    _check(entry, "cut", "", place)


def _check(owner: Mapping[str, Any], kind: str, prefix: str, place: str) -> None:
    rules = _PARTS.get(kind) or (
        _MIX if "tracks" in owner else _PADDING if "feat_value" in owner else _CUT
    )
    for key, rule in rules.items():
        value: Any = owner.get(key)
        if value is None and not rule.required:
            continue
        if not rule.holds(value):
            fault = f"must be {rule.expected}, not {value!a:.80}" if key in owner else "is missing"
            raise InputError(f"{place}: damaged cut: {prefix}{key} {fault}")
        if rule.holds is _OBJECT.holds:
            _check(value, key, f"{prefix}{key}.", place)
        elif rule.holds is _OBJECTS.holds:
            for index, part in enumerate(value):
                _check(part, key, f"{prefix}{key}[{index}].", place)
