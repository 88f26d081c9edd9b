"""The settings files that come with the package, by name. Those under egs/ are links to them."""

import os
from collections.abc import Iterable
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike

PUBLISHED = "published"
"""The settings of a corpus's recipe in egs/. Its other files change these."""

CONF = Path(__file__).parents[1] / "conf"


def shipped_settings(corpus: str) -> dict[str, Path]:
    """A corpus's own files, those for any corpus, and then all others as FOLDER/NAME."""
    own, common = sorted(CONF.glob(f"{corpus}/*.yaml")), sorted(CONF.glob("*.yaml"))
    named = {path.stem: path for path in (*own, *common)}
    return named | {f"{p.parent.name}/{p.stem}": p for p in sorted(CONF.glob("*/*.yaml"))}


def settings_files(corpus: str, given: Iterable[PathLike]) -> list[PathLike]:
    """The file for each path or name. A file of the user's goes before a shipped one."""
    shipped = shipped_settings(corpus)
    files: list[PathLike] = []
    for each in given:
        name = os.fspath(each)
        if Path(name).suffix or (os.path.exists(name) and not os.path.isdir(name)):
            files.append(each)
            continue
        if name not in shipped:
            names = ", ".join(known for known in shipped if not known.startswith(f"{corpus}/"))
            raise InputError(f"{name}: is no file, and none of the shipped settings: {names}")
        base = shipped[name].with_stem(PUBLISHED)
        has_base = any(Path(file).resolve() == base.resolve() for file in files)
        if base.exists() and base != shipped[name] and not has_base:
            files.insert(0, base)
        files.append(shipped[name])
    return files


def beside_settings(corpus: str, path: str) -> str:
    """Shipped settings name their other files as conf/NAME, which only egs/ has."""
    shipped = CONF / corpus / Path(path).name
    if Path(path).parent == Path("conf") and not os.path.exists(path) and shipped.is_file():
        return str(shipped)
    return path
