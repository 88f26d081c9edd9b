"""AN4's run.sh keeps its own options and stages on the shared script."""

from tests.recipe.test_egs import calls  # noqa: F401


def test_options_and_stages(calls):  # noqa: F811
    fetch, run = calls("an4", "run.sh", "--dl-dir", "d l", "--url=file:///a", "--jobs", "2")
    assert fetch.endswith("local/download.py|file:///a|d l/an4|")
    assert "|run|an4|--corpus-dir|d l/an4|" in run and run.endswith("|7|--jobs|2|")
    (fetch,) = calls("an4", "run.sh", "--stop-stage", "0")
    assert "/cmusphinx/an4/" in fetch and fetch.endswith("an4/ASR/download/an4|")
    for option in ("--stop-stage=8", "--stage=8", "--export=student"):
        assert "|export|" in calls("an4", "run.sh", option)[-1]
