"""Turns YAML and `key=value` flags into typed dataclasses, and says where a bad value was given."""

import difflib
import json
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, is_dataclass
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import yaml

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import check_version
from icefall_ts.formats.files import PathLike, read_text

Key = tuple[str, ...]
_HEADING, _FORMAT_VERSION = "# icefall_ts settings, version ", 1
FIRST_LINE = f"{_HEADING}{_FORMAT_VERSION}\n"
"""Opens the settings that a run writes. A file without it is of version 1."""

_MAX_DEPTH = 8
_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")


@dataclass(frozen=True)
class Range:
    """Marks a number's inclusive limits, as in `Annotated[int, Range(1)]`."""

    low: float
    high: float = math.inf

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"at least {self.low:g}"
        return f"from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class Unquoted:
    """What YAML takes for a number or a boolean. A setting of text takes it as it was typed."""

    value: Any
    text: str

    def __repr__(self) -> str:
        return repr(self.value)


def yaml_value(given: Any) -> Any:
    return given.value if isinstance(given, Unquoted) else given


def merge(base: Any, changes: Any) -> Any:
    """`changes` laid over `base`: mappings merge key by key, and anything else replaces."""
    if not isinstance(base, Mapping) or not isinstance(changes, Mapping):
        return changes
    return {**base, **{key: merge(base.get(key), value) for key, value in changes.items()}}


class Layers:
    """Values from several sources, each later one overriding the earlier ones."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self._origins: dict[Key, str] = {}
        self._added: list[Mapping[str, Any]] = []

    def start_from(self, defaults: Mapping[str, Any]) -> None:
        """Lay the files and flags over these defaults, in place of any earlier ones."""
        self.values = dict(defaults)
        for values in self._added:
            self.values = merge(self.values, values)

    def _add(self, values: Mapping[str, Any]) -> None:
        self._added.append(values)
        self.values = merge(self.values, values)

    def add_file(self, path: PathLike) -> None:
        text = read_text(path).expandtabs()
        if stated := re.match(rf"{_HEADING}(\d{{1,9}})", text):
            check_version(int(stated[1]), _FORMAT_VERSION, f"{path}:1")
        values = self._parse(text, (), lambda line: f"{path}:{line}")
        if not isinstance(values, dict | None):
            raise InputError(f"{path}:1: a settings file must hold `name: value` lines")
        self._add(values or {})

    def add_flag(self, assignment: str) -> None:
        """Apply `a.b.c=value`, where the value is YAML."""
        dotted, equals, text = assignment.partition("=")
        key = tuple(dotted.strip().split("."))
        if not equals or not all(key) or len(key) > _MAX_DEPTH:
            raise InputError(f"{assignment!r} is not of the form training.epochs=10")
        value = self._parse(text, key, lambda line: assignment)
        for depth in reversed(range(len(key))):
            self._origins[key[: depth + 1]] = assignment
            value = {key[depth]: value}
        self._add(value)

    def error(self, key: Key, cause: str) -> InputError:
        """An error that names `key` and the place where it, or its section, was last set."""
        places = (self._origins.get(key[:depth]) for depth in range(len(key), 0, -1))
        return InputError(f"{next(filter(None, places), 'settings')}: {'.'.join(key)} {cause}")

    def order_of(self, key: Key) -> int:
        """The number, from 1, of the last file or flag that sets `key`; 0 if none does."""
        given = (n for n, values in enumerate(self._added, start=1) if _holds(values, key))
        return max(given, default=0)

    def refer(self, key: Key, names: Iterable[str], known: Collection[str]) -> None:
        """Raise unless the names that `key` holds are all known."""
        for name in names:
            if name not in known:
                raise self.error(key, f"names {name!r}, which is not among: {', '.join(known)}")

    def blame(self, key: Key, source: Key) -> None:
        """Trace errors in `key`, which nobody wrote, to the place where `source` was set."""
        if source in self._origins:
            self._origins[key] = self._origins[source]

    def build(self, kind: Any, value: Any, key: Key = ()) -> Any:
        """`value` as the type `kind`. The depth of recursion is that of the type."""
        origin, arguments = get_origin(kind), get_args(kind)
        if kind is Any:
            return self._plain(value, key)
        if origin is Annotated:
            number, limits = self.build(arguments[0], value, key), arguments[1]
            if not limits.low <= number <= limits.high:
                raise self.error(key, f"must be {limits}, not {number}")
            return number
        if origin is Literal:
            if value not in arguments:
                raise self.error(key, f"must be one of {', '.join(arguments)}; not {value!r}")
            return value
        if origin is tuple:
            items = value if isinstance(value, list | tuple) else [value]
            return tuple(self.build(arguments[0], item, key) for item in items)
        if origin is dict and arguments[1] is Any and value is None:
            return {}
        if origin is dict or is_dataclass(kind):
            if not isinstance(value, Mapping):
                raise self.error(key, f"must hold `name: value` lines, not {value!r}")
            if origin is dict and arguments[1] is Any:
                return self._plain(value, key)
            if origin is dict:
                return self._build_named(arguments[1], value, key)
            return self._build_section(kind, value, key)
        return self._build_scalar(kind, value, key)

    def _plain(self, value: Any, key: Key) -> Any:
        """A value that is passed on unread. It must survive a stamp, which is JSON."""
        try:
            return json.loads(json.dumps(value, allow_nan=False, default=_unwrapped))
        except (TypeError, ValueError):
            raise self.error(key, "may hold only numbers, text, lists and mappings") from None

    def _build_named(self, kind: Any, values: Mapping[str, Any], key: Key) -> dict[str, Any]:
        """Entries under names that the user chose, and that become folders. Null removes one."""
        for name in values:
            if not _NAME.fullmatch(name):
                raise self.error(
                    (*key, name), "is not a usable name: use lower-case letters, digits, - and _"
                )
        return {
            name: self.build(kind, value, (*key, name))
            for name, value in values.items()
            if value is not None
        }

    def _build_section(self, kind: Any, values: Mapping[str, Any], key: Key) -> Any:
        types = get_type_hints(kind, include_extras=True)
        for name in values:
            if name not in types:
                close = difflib.get_close_matches(name, types, n=1)
                hint = f"did you mean {close[0]}?" if close else f"choose from {', '.join(types)}"
                raise self.error((*key, name), f"is not a setting; {hint}")
        return kind(
            **{name: self.build(types[name], values[name], (*key, name)) for name in values}
        )

    def _build_scalar(self, kind: type, value: Any, key: Key) -> Any:
        if isinstance(value, Unquoted):
            value = value.text if kind is str else value.value
        if kind is float and type(value) in (int, float, str):  # YAML takes 1e-3 for text.
            try:
                if math.isfinite(number := float(value)):
                    return number
            except (ValueError, OverflowError):
                pass
        elif type(value) is kind:
            return value
        wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
        raise self.error(key, f"must be {wanted[kind]}, not {value!r}")

    def _parse(self, text: str, root: Key, place: Any) -> Any:
        """The value of a YAML text. `place(line)` describes a line of it."""
        try:
            depth = 0
            for event in yaml.parse(text, yaml.SafeLoader):
                depth += isinstance(event, yaml.CollectionStartEvent)
                depth -= isinstance(event, yaml.CollectionEndEvent)
                if depth > _MAX_DEPTH or isinstance(event, yaml.AliasEvent):
                    raise InputError(
                        f"{place(event.start_mark.line + 1)}: settings take no aliases, and "
                        f"nest at most {_MAX_DEPTH} deep"
                    )
            return self._value(yaml.compose(text, yaml.SafeLoader), root, place)
        except yaml.YAMLError as error:
            line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
            problem = getattr(error, "problem", None) or str(error).splitlines()[0]
            raise InputError(f"{place(line)}: not valid YAML: {problem}") from error

    def _value(self, node: Any, key: Key, place: Any) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item, key, place) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            values: dict[str, Any] = {}
            for name, item in node.value:
                where = place(name.start_mark.line + 1)
                if not isinstance(name, yaml.ScalarNode):
                    raise InputError(f"{where}: expected a name before the colon")
                if name.value in values:
                    raise InputError(f"{where}: {name.value} is given twice")
                self._origins[(*key, name.value)] = where
                values[name.value] = self._value(item, (*key, name.value), place)
            return values
        if node and node.tag.endswith(":timestamp"):  # No setting is a date.
            return node.value
        try:
            value = node and yaml.constructor.SafeConstructor().construct_object(node)
        except (ValueError, LookupError, AttributeError) as error:  # Such as `!!int many`.
            where = place(node.start_mark.line + 1)
            raise InputError(f"{where}: cannot read the value {node.value!r}") from error
        return Unquoted(value, node.value) if isinstance(value, bool | int | float) else value


def _holds(values: Any, key: Key) -> bool:
    for name in key:
        if not isinstance(values, Mapping) or name not in values:
            return False
        values = values[name]
    return True


def _unwrapped(value: Any) -> Any:
    if not isinstance(value, Unquoted):
        raise TypeError(f"{value!r} is not JSON")
    return value.value
