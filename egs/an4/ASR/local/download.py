#!/usr/bin/env python3
"""Fetch a tar archive of AN4 and unpack it. The folder appears only once it is whole."""

import argparse
import http.client
import shutil
import sys
import tarfile
import tempfile
import urllib.request
import zlib
from pathlib import Path, PurePosixPath

from tqdm import tqdm

LANDMARK = "etc/an4_train.fileids"


def fetch(url: str, archive: Path) -> None:
    with urllib.request.urlopen(url, timeout=60) as response, open(archive, "wb") as file:
        size = int(response.headers.get("Content-Length", 0)) or None
        with tqdm.wrapattr(response, "read", total=size, desc="downloading AN4") as stream:
            shutil.copyfileobj(stream, file)


def unpack(archive: Path, folder: Path) -> None:
    """Write the archive's plain files under `folder`, without their top directory."""
    with tarfile.open(archive) as tar:
        for member in tar:
            path = PurePosixPath(member.name)
            if path.is_absolute() or ".." in path.parts:
                raise ValueError(f"the member {member.name} would land outside the corpus")
            if member.isfile() and len(path.parts) > 1:
                target = folder.joinpath(*path.parts[1:])
                target.parent.mkdir(parents=True, exist_ok=True)
                with open(target, "wb") as file:
                    shutil.copyfileobj(tar.extractfile(member), file)
    if not (folder / LANDMARK).is_file():
        raise ValueError(f"it is not AN4: it lacks {LANDMARK}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="a file:// URL serves for an archive that is already here")
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    if (args.folder / LANDMARK).is_file():
        print(f"stage 0: {args.folder} is already there")
        return
    if args.folder.is_dir() and any(args.folder.iterdir()):
        sys.exit(f"error: {args.folder} holds files but no {LANDMARK}; move it away")
    try:
        args.folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=args.folder.parent) as scratch:
            archive, unpacked = Path(scratch, "archive"), Path(scratch, "an4")
            fetch(args.url, archive)
            unpack(archive, unpacked)
            unpacked.rename(args.folder)
    except (
        OSError,
        EOFError,
        ValueError,
        http.client.HTTPException,
        tarfile.TarError,
        zlib.error,
    ) as error:
        sys.exit(f"error: cannot get AN4 from {args.url}: {str(error).splitlines()[0]}")


if __name__ == "__main__":
    main()
