"""Runs `icefall-ts run` undisturbed, then under kills, then on a disk that keeps filling up.

    python -m tests.recipe.mishaps FOLDER ARGUMENT...

It leaves the experiments whole/, killed/ and full/ in FOLDER, and prints how each disturbed run
ended, as JSON. Those runs are forks of this process, so that they need not load torch again.
"""

import json
import os
import random
import resource
import signal
import sys
from collections import Counter, defaultdict
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

from icefall_ts.cli.main import main

_watchers = []


def _on_event(event, arguments):
    """Python raises these just before a file is opened to be written, renamed or removed."""
    writes = event == "open" and isinstance(arguments[1], str) and arguments[1] != "r"
    if _watchers and (writes or event in ("os.rename", "os.remove")):
        path = Path(str(arguments[0]))
        # A partial file is also removed once it has been renamed, which gives the moment after.
        if path.name.startswith(".partial-") or path.exists():
            _watchers[-1](path)


def run(exp_dir, arguments, before_change=lambda folder: None):
    """`before_change` is told the folder of each change to the experiment; "." is its own."""

    def watch(path):
        folder = path if path.is_dir() else path.parent  # A temporary file has no name.
        if folder.name.endswith("-shards"):  # They are a part of their task.
            folder = folder.parent
        if folder.is_relative_to(exp_dir):
            before_change(folder.relative_to(exp_dir).as_posix())

    _watchers.append(watch)
    with redirect_stdout(StringIO()):
        return main(["run", *arguments, f"--exp-dir={exp_dir}", "--jobs=1"])


def run_in_fork(exp_dir, arguments, folder, moment, mishap):
    """Call `mishap` before change number `moment` to `folder`. Returns the status and stderr."""
    changes = Counter()

    def count(changed):
        changes[changed] += 1
        if changed == folder and changes[changed] == moment:
            mishap()

    ours, theirs = os.pipe()
    if not (child := os.fork()):
        os.dup2(theirs, 2)
        try:
            os._exit(run(exp_dir, arguments, count))
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(99)
    os.close(theirs)
    with open(ours) as pipe:
        said = pipe.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), said


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def disturb(root, arguments):
    sys.addaudithook(_on_event)
    changes = Counter()
    assert run(root / "whole", arguments, lambda folder: changes.update([folder])) == 0
    folders = [*(folder for folder in changes if folder != "."), "."]  # In the order of the work.
    draw, endings = random.Random(0), defaultdict(dict)
    for folder in folders:
        moment = draw.randint(2, changes[folder])
        endings["killed"][folder] = run_in_fork(root / "killed", arguments, folder, moment, die)

        files = (path for path in (root / "whole" / folder).iterdir() if path.is_file())
        limit = max(path.stat().st_size for path in files) // 2

        def fill(limit=limit):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

        endings["full"][folder] = run_in_fork(root / "full", arguments, folder, 1, fill)
    for name in endings:
        assert run(root / name, arguments) == 0
    return endings


if __name__ == "__main__":
    print(json.dumps(disturb(Path(sys.argv[1]).resolve(), sys.argv[2:])))
