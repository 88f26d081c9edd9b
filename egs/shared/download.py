#!/usr/bin/env python3
"""Fetch a corpus through lhotse. An interrupted download goes on where it stopped."""

import argparse
import http.client
import sys
import tarfile
from pathlib import Path

UNFINISHED = ".downloading"
OPENSLR = "https://www.openslr.org/resources"


def fetch_ami(folder: Path, url: str) -> None:
    from lhotse.recipes.ami import download_ami

    download_ami(folder, mic="ihm", url=url or "https://groups.inf.ed.ac.uk/ami")


def fetch_mini_librispeech(folder: Path, url: str) -> None:
    from lhotse.recipes.librispeech import download_librispeech
    from lhotse.utils import resumable_download

    download_librispeech(folder, "mini_librispeech", base_url=url or OPENSLR)
    for name in ("librispeech-lexicon.txt", "3-gram.pruned.3e-7.arpa.gz"):
        resumable_download(f"{url or OPENSLR}/11/{name}", folder / name)


def main() -> None:
    fetchers = {"ami": fetch_ami, "mini_librispeech": fetch_mini_librispeech}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", choices=fetchers)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url", default="", help="a mirror of the corpus's own site")
    args = parser.parse_args()
    marker = args.folder / UNFINISHED
    if any(args.folder.glob("*")) and not marker.exists():
        print(f"stage 0: {args.folder} is already there")
        return
    try:
        args.folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
        fetchers[args.corpus](args.folder, args.url)
    except (OSError, EOFError, ValueError, http.client.HTTPException, tarfile.TarError) as error:
        sys.exit(f"error: cannot get {args.corpus}: {str(error).splitlines()[0]}")
    marker.unlink()


if __name__ == "__main__":
    main()
