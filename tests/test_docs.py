"""The manual's examples run, and the commands, names and files that it mentions exist."""

import dataclasses
import importlib
import pkgutil
import re
import runpy
import shlex
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
import torch
import yaml

from icefall_ts.cli.main import build_parser, main
from icefall_ts.plugin import flags
from icefall_ts.recipe import Settings, load_settings
from tests.examples import SET_UPS
from tests.test_command import parsers

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = sorted([ROOT / "README.md", *DOCS.glob("*.md"), *ROOT.glob("egs/**/[A-Z]*.md")])
PAGES = [page for page in PAGES if not {"exp", "download"} & set(page.relative_to(ROOT).parts)]
NEED_AN_EXPERIMENT = {"running-experiments", "tutorial"}  # Other tests run these.
WITH_COMMANDS_THAT_RUN = {"combination", "decoding", "scoring"}

PATCHED_FLAGS = {
    ("lf-mmi-recipes", "Training"): flags.MMI_TRAINING,
    ("lf-mmi-recipes", "Decoding"): flags.DECODING,
    ("ctc-and-transducers", "Flags"): flags.TOKEN_TRAINING,
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page):
    """(language, code) of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", read(page), flags=re.DOTALL | re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


def commands(code):
    """The arguments of each call of icefall-ts in a shell script."""
    lines = code.replace("\\\n", " ").replace("$leaves", "2000")
    calls = re.findall(r"(?:^|/|\s)(?:icefall-ts|-m icefall_ts) (.*)", lines, flags=re.MULTILINE)
    return [shlex.split(call, comments=True) for call in calls]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "name",
    sorted({p.stem for p in DOCS.glob("*.md") if "```python" in read(p)} - NEED_AN_EXPERIMENT),
)
def test_examples_run(name, toy_lang, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {"lang_dir": toy_lang, "texts": ["X Y Z", "Y X"]}
    if name in SET_UPS:
        names |= SET_UPS[name](**names)
    for language, code in blocks(DOCS / f"{name}.md"):
        if language == "python":
            exec(code, names)
            assert "loss" not in names or names["loss"].isfinite().all()
        elif language == "sh" and name in WITH_COMMANDS_THAT_RUN:
            for arguments in commands(code):
                assert main(arguments) == 0, arguments


def test_the_manual_stays_short():
    assert len(list(DOCS.glob("*.md"))) <= 18


def test_the_readmes_snippet_runs_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = (code for language, code in blocks(ROOT / "README.md") if language == "python")
    exec(code, names := {})
    assert names["loss"] > 0 and names["student"].log_probs.grad.any()


def test_the_readmes_picture_shows_the_published_figures():
    script = runpy.run_path(str(ROOT / "egs/mini_librispeech/ASR/local/draw_result.py"))
    for system in script["BARS"]:
        assert f">{script['read_test_wer'](system):.2f}<" in read(script["PICTURE"])


@each_page
def test_command_lines_parse(page):
    parser = build_parser()
    for language, code in blocks(page):
        for arguments in commands(code) if language in ("sh", "bash") else ():
            parsed = parser.parse_args(arguments)
            if getattr(parsed, "set", None) and not parsed.config:
                load_settings(getattr(parsed, "corpus", "an4"), (), parsed.set)


@pytest.mark.parametrize("page", sorted(DOCS.glob("*.md")), ids=lambda page: page.stem)
def test_options_in_the_text_exist(page):
    known = {flag for each in parsers(build_parser()) for flag in each._option_string_actions}
    known |= {flag.name for listed in PATCHED_FLAGS.values() for flag in listed} | {
        flag.name for flag in flags.EXPORT
    }
    quoted = re.findall(r"`((?:--|icefall-ts )[^`]*)`", read(page))
    named = {flag for text in quoted for flag in re.findall(r"--[a-z][\w-]*", text)}
    assert named - known == set()


@pytest.mark.parametrize(("name", "heading"), PATCHED_FLAGS)
def test_the_tables_of_a_patched_recipes_flags_are_whole_and_right(name, heading):
    section = read(DOCS / f"{name}.md").partition(f"\n## {heading}\n")[2].partition("\n#")[0]
    shown = dict(re.findall(r"^\| `(--[\w-]+)` \| (.*?) \|", section, flags=re.MULTILINE))
    assert shown.keys() == {flag.name for flag in PATCHED_FLAGS[name, heading]}
    for flag in PATCHED_FLAGS[name, heading]:
        assert flag.default is None or shown[flag.name] == str(flag.default)


def test_the_table_of_settings_is_whole_and_right():
    section = read(DOCS / "experiment-settings.md").partition("\n## Every setting\n")[2]
    rows = re.findall(
        r"^\| (The top level|`\w+)[^|]*\| (`\w+: .*?) \|", section, flags=re.MULTILINE
    )
    shown = {
        name.strip("`"): yaml.safe_load("\n".join(cell.split("`")[1::2])) for name, cell in rows
    }
    kinds = {
        name: (get_args(hint) or [hint])[-1] for name, hint in get_type_hints(Settings).items()
    }
    sections = {name: kind for name, kind in kinds.items() if dataclasses.is_dataclass(kind)}
    expected = {}
    for name, kind in {"The top level": Settings, **sections}.items():
        own = {
            key: value for key, value in vars(kind()).items() if not dataclasses.is_dataclass(value)
        }
        expected[name] = {k: list(v) if isinstance(v, tuple) else v for k, v in own.items()}
    for name in sections:
        expected["The top level"].pop(name, None)
    assert expected.pop("trees") == expected["tree"]
    assert shown == expected


@each_page
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((file, anchor))
    assert broken == []


def test_the_equations_functions_exist():
    section = read(DOCS / "architecture.md").partition("## From equation to function")[2]
    names = re.findall(r"`(\w+\.[\w.]+)`", section)
    assert len(names) > 40
    for name in names:
        assert callable(pkgutil.resolve_name(f"icefall_ts.{name}"))


@pytest.fixture(scope="module")
def public():
    """The names that the API page promises, by module."""
    section = read(DOCS / "api.md").partition("## What is public")[2]
    rows = re.findall(r"^\| \[?`(icefall_ts[\w.]*)`[^|]*\|(.*)", section, flags=re.MULTILINE)
    return {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}


def test_the_public_names_are_those_that_are_promised(public):
    packages = {f"icefall_ts.{path.parent.name}" for path in ROOT.glob("icefall_ts/*/__init__.py")}
    assert packages - public.keys() == {"icefall_ts.cli"}
    for name, promised in public.items():
        module = importlib.import_module(name)
        assert set(module.__all__) == promised, name
        assert all(hasattr(module, each) for each in promised)


@each_page
def test_examples_import_only_public_names(page, public):
    for module, names in re.findall(r"^\+?from (icefall_ts\S*) import (.*)", read(page), re.M):
        if (module, names) != ("icefall_ts.engine", "cpu"):  # Its page says that it may change.
            assert set(names.split(", ")) <= public.get(module, set()), module
