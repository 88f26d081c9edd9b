"""A folder of shards, which several ranks fill and a rerun completes.

Shard N is the files shard-N.*, of which shard-N.json is written last and says what they were made
from. shards.json appears once all are there, and counts them.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import PathLike

Shard = TypeVar("Shard")

INDEX = "shards.json"


def shard_stem(folder: PathLike, index: int) -> Path:
    return Path(folder, f"shard-{index:06d}")


def fill_shards(
    folder: PathLike,
    kind: str,
    shards: Iterable[tuple[str, Shard]],
    make: Callable[[Shard, Path], dict[str, Any]],
    rank: int = 0,
    world_size: int = 1,
) -> list[dict[str, Any]] | None:
    """Make this rank's share of the shards that are missing, damaged or made from something else.

    Args:
        shards: each with a hash of all that it is made from.
        make: writes a shard's files, named from a stem, and returns facts about them.

    Returns:
        The facts of all shards; None while another rank is still at work. No rank waits.
    """
    folder, wanted = Path(folder), []
    for path in (folder / INDEX, shard_stem(folder, 0).with_suffix(".json")):
        if path.exists() and _kind_of(path) not in (kind, None):
            raise InputError(f"{folder}: holds something else than {kind}; choose another folder")
    for index, (identity, shard) in enumerate(shards):
        wanted.append(identity)
        stem = shard_stem(folder, index)
        if index % world_size == rank and _facts(stem, identity) is None:
            (folder / INDEX).unlink(missing_ok=True)
            stem.with_suffix(".json").unlink(missing_ok=True)
            facts = make(shard, stem)
            sizes = {path.name: path.stat().st_size for path in folder.glob(f"{stem.name}.*")}
            mark = {"kind": kind, "from": identity, "sizes": sizes, "facts": facts}
            write_json(stem.with_suffix(".json"), mark)
    found = [_facts(shard_stem(folder, index), each) for index, each in enumerate(wanted)]
    if any(facts is None for facts in found):
        return None
    write_json(folder / INDEX, {"kind": kind, "shards": len(wanted)})
    return [facts for facts in found if facts is not None]


def finished_shards(folder: PathLike, kind: str) -> list[Path]:
    """The stem of each shard, in order."""
    if not Path(folder, INDEX).is_file():
        raise InputError(
            f"{folder}: holds no {INDEX}, so it is no folder of {kind}, or an unfinished one; the "
            "command that began it goes on if it is run again"
        )
    index = read_json(Path(folder, INDEX))
    if index["kind"] != kind or not isinstance(index["shards"], int) or index["shards"] < 1:
        raise InputError(f"{folder}: holds {index['shards']} shards of {index['kind']}, not {kind}")
    return [shard_stem(folder, number) for number in range(index["shards"])]


def _kind_of(path: Path) -> str | None:
    try:
        return read_json(path).get("kind", "")
    except InputError:
        return None


def _facts(stem: Path, identity: str) -> dict[str, Any] | None:
    try:
        mark = read_json(stem.with_suffix(".json"))
        whole = all(stem.with_name(name).stat().st_size == n for name, n in mark["sizes"].items())
        return mark["facts"] if whole and mark["from"] == identity else None
    except (AttributeError, InputError, OSError):
        return None
