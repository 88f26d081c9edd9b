"""icefall-ts patch: gives an icefall recipe our flags."""

import argparse
import sys
from pathlib import Path
from typing import Any


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "patch",
        help="give an icefall recipe flags for teachers, criteria and trees",
        description="Adds a few calls to an icefall recipe's scripts. With neither -o nor "
        "--in-place it prints the diff, and changes nothing.",
    )
    parser.add_argument("recipe_dir", metavar="RECIPE_DIR", type=Path, help="holds train.py")
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "-o", "--output", metavar="DIR", type=Path, help="write a patched copy, with links followed"
    )
    where.add_argument(
        "--in-place", action="store_true", help="edit the recipe; a linked script becomes a file"
    )
    parser.set_defaults(run=_patch)


def _patch(args: argparse.Namespace) -> None:
    from icefall_ts.plugin import patch_recipe

    patch = patch_recipe(args.recipe_dir)
    if args.output:
        if left_out := patch.write_copy(args.output):
            print(f"not copied, since they hold no code: {', '.join(left_out)}", file=sys.stderr)
    elif args.in_place:
        patch.write_in_place()
    else:
        sys.stdout.write(patch.diff())
    if not patch.scripts:
        print(f"{args.recipe_dir}: is patched already", file=sys.stderr)
    elif args.output or args.in_place:
        folder = args.output or args.recipe_dir
        print(f"{folder}: patched {', '.join(patch.scripts)}; see train.py --help")
