import os
import sys
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

import tests.engine.triton_support  # noqa: F401  Triton's interpreter is chosen on first import.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real corpora, graphs and reference results."""
    root = os.environ.get("ICEFALL_TS_DATA")
    if not root or not Path(root, "reference").is_dir():
        pytest.skip("set ICEFALL_TS_DATA to a folder of real corpora and graphs; see README.md")
    return Path(root).resolve()


@pytest.fixture(scope="session")
def k2():
    try:
        import k2
    except Exception:
        pytest.skip("needs a working k2; run `make test-k2`")
    return k2


@pytest.fixture(scope="session")
def sherpa():
    reason = "needs sherpa-onnx and the extra `onnx`; the extra `dev` has both"
    pytest.importorskip("onnx", reason=reason)
    pytest.importorskip("onnxruntime", reason=reason)
    return pytest.importorskip("sherpa_onnx", reason=reason)


@pytest.fixture(scope="session")
def icefall_root(k2):
    """An icefall checkout, placed on the import path."""
    root = os.environ.get("ICEFALL_ROOT")
    if not root:
        pytest.skip("set ICEFALL_ROOT to a checkout of icefall, and run `make test-k2`")
    sys.path.insert(0, root)
    return Path(root)


def pytest_collection_modifyitems(items):
    for item in items:
        if "k2" in item.fixturenames:
            item.add_marker(pytest.mark.k2)


def pytest_terminal_summary(terminalreporter):
    """End with what was skipped. Each reason says what would enable its tests."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    if reasons:
        terminalreporter.section("skipped")
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:4d}  {reason}")


@pytest.fixture(scope="session")
def toy_lang(tmp_path_factory):
    from tests.toy import write_toy_lang

    return write_toy_lang(tmp_path_factory.mktemp("toy"))
