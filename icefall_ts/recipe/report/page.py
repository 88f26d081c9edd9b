"""The report of an experiment: one HTML file, which needs other files only for its links."""

import io
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from icefall_ts.recipe.report.error_examples import ErrorExample, error_examples
from icefall_ts.recipe.report.table import table_notes
from icefall_ts.recipe.report.verdict import verdict

_Histories = Mapping[str, Sequence[Mapping[str, float]]]

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #888 }
.text { text-align: left }
svg { max-width: 100%; height: auto }
.notice { background: #fff3cd; padding: .6rem 1rem }
.verdict { font-size: 1.15rem; font-weight: 600 }
.aligned { display: flex; flex-wrap: wrap; gap: .7rem .55rem;
           font: 13px/1.5 ui-monospace, monospace }
.aligned > span { display: grid }
.aligned em { color: #666 }
mark { background: #ffd9c7 }
"""
_MONOPHONE, _TEACHER, _OTHER = "#999999", "#56b4e9", "#222222"
_STUDENT, _COMBINATION = "#d55e00", "#009e73"
_DASHES = ("-", "--", "-.", ":")
_NO_WORD = "***"


class _Html(str):
    """A cell that is markup already."""


def render_report(
    results: Mapping[str, Any],
    main_table: list[list[str]],
    histories: _Histories,
    root: Path | None = None,
) -> str:
    """The page for the content of results.json, and for each model's epochs.

    Args:
        root: the experiment's folder, from whose transcripts some errors are shown.
    """
    systems, title = results["systems"], escape(results["title"])
    colours = _colours(systems)
    parts = [f"<h1>{title}</h1>", f"<p class=verdict>{escape(verdict(results))}</p>"]
    if results["synthetic"]:
        parts.append(
            "<p class=notice>These results are <b>synthetic</b>. They show that the pipeline "
            "works, and say nothing about real speech.</p>"
        )
    parts += [
        "<h2>Word error rate</h2>",
        _table(main_table, text_columns=2),
        f"<p>In percent, on {results['data']['test']['words']} test words. Intervals come from "
        "resampling test utterances, and p from the matched-pairs sentence-segment test. Neither "
        "covers the luck of training, so a small test set and one seed cannot rank methods. "
        "Decoding scales were chosen on dev.</p>",
        *(f"<p>{escape(note)}</p>" for note in table_notes(results)),
        _svg(_wer_chart(systems, colours), "wer"),
        "<h2>Learning curves</h2>",
        "<p>Per output frame. The training loss is each model's own criterion on augmented "
        "features, so a student's is a divergence from its teachers. The dev loss is minus the "
        "log posterior of the transcripts, before the last epochs are averaged.</p>",
        _svg(_learning_curves(histories, colours), "curves"),
        *_diversity(results),
        "<h2>Errors and decoding scales</h2>",
        _table(_error_rows(systems)),
        *_examples(error_examples(root, results) if root else []),
        "<h2>Models</h2>",
        _table(_model_rows(systems)),
        "<h2>Cost</h2>",
        "<p>In CPU seconds. The criterion is the loss and its gradient, with any teachers. "
        "Training in all adds the systems and lattices that a system is made "
        "from, but not the aligner. Decoding is that of the test set: networks, search and "
        "rescoring, with those of a combination's members.</p>",
        _table(_cost_rows(systems)),
        *_trees(results["trees"]),
        "<h2>Data</h2>",
        _table(_data_rows(results["data"])),
        f"<p>Made by icefall_ts {escape(results['icefall_ts'])}. The settings are in "
        "settings.yaml, and the figures in results.json.</p>",
    ]
    head = (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>"
    )
    return "\n".join([head, *parts, "</html>\n"])


def _table(rows: Sequence[Sequence[Any]], text_columns: int = 1) -> str:
    def line(row: Sequence[Any], tag: str) -> str:
        cells = (
            f"<{tag}{' class=text' if column < text_columns else ''}>{_markup(cell)}</{tag}>"
            for column, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<div><table>\n{line(rows[0], 'th')}{body}</table></div>"


def _markup(cell: Any) -> str:
    return cell if isinstance(cell, _Html) else escape(str(cell))


def _examples(examples: Sequence[ErrorExample]) -> list[str]:
    if not examples:
        return []
    parts = [
        "<h2>Some errors</h2>",
        "<p>These test utterances are extremes, not a sample. Errors are marked, and "
        f"{_NO_WORD} stands for no word.</p>",
    ]
    for example in examples:
        counts = ", ".join(f"{name} {count}" for name, count in example.errors.items())
        caption = f"{example.reason}. Errors: {counts}." + (
            " An excerpt." if example.is_cut else ""
        )
        columns = ["".join(f"<em>{escape(name)}</em>" for name in ("reference", *example.errors))]
        for column in example.columns:
            tags = ("span" if word == column[0] else "mark" for word in column)
            words = (escape(word or _NO_WORD) for word in column)
            columns.append("".join(f"<{tag}>{word}</{tag}>" for tag, word in zip(tags, words)))
        cells = " ".join(f"<span>{column}</span>" for column in columns)
        parts.append(f"<p><b>{escape(example.utterance)}</b>: {escape(caption)}</p>")
        parts.append(f"<div class=aligned>{cells}</div>")
    return parts


def _diversity(results: Mapping[str, Any]) -> list[str]:
    distances = results["cross_wer"]
    if len(distances) < 2:
        return []
    rows = [["", *distances]]
    for name, row in distances.items():
        rows.append([name, *(f"{row[other]:.1f}" if other in row else "" for other in distances)])
    groups = {
        ", ".join(system.get("teachers") or system["members"]): system["cross_wer"]
        for system in results["systems"].values()
        if "cross_wer" in system
    }
    means = "".join(f" Among {escape(g)} it is <b>{wer:.2f}%</b>." for g, wer in groups.items())
    return [
        "<h2>Diversity</h2>",
        "<p>Cross-WER scores one system's test hypotheses against another's. Systems that "
        f"disagree more have more to gain from being combined.{means}</p>",
        _table(rows),
    ]


def _error_rows(systems: Mapping[str, Any]) -> list[list[Any]]:
    counts = ("substitutions", "insertions", "deletions")
    titles = {
        "lm_scale": "LM scale",
        "word_penalty": "word penalty",
        "posterior_scale": "posterior scale",
    }
    optional = {"blank_penalty": "blank penalty", "l2_weight": "L2 weight", "variance": "variance"}
    titles |= {k: v for k, v in optional.items() if any(k in s["scales"] for s in systems.values())}
    rows = [["system", *counts, *titles.values()]]
    for name, system in systems.items():
        scales = [system["scales"].get(s) for s in titles]
        shown = ["" if scale is None else f"{scale:.3g}" for scale in scales]
        rows.append([name, *(system[count] for count in counts), *shown])
    return rows


def _model_rows(systems: Mapping[str, Any]) -> list[list[Any]]:
    rows = [["model", "outputs", "parameters", "updates", "precision"]]
    for name, system in systems.items():
        if "history" in system:
            sizes = (f"{system[size]:,}" for size in ("outputs", "parameters", "updates"))
            rows.append([name, *sizes, system["precision"]])
    return rows


def _cost_rows(systems: Mapping[str, Any]) -> list[list[Any]]:
    keys = [
        f"{work}_cpu_seconds" for work in ("training", "criterion", "total_training", "decoding")
    ]
    rows = [["system", "its own training", "of that, the criterion", "training in all", "decoding"]]
    for name, system in systems.items():
        rows.append([name, *(f"{system[key]:,.1f}" if key in system else "" for key in keys)])
    return rows


def _trees(trees: Mapping[str, Any]) -> list[str]:
    if not trees:
        return []
    rows = [["tree", "picture", "leaves", *trees]]
    for name, tree in trees.items():
        apart = (f"{tree['divergence'][x]:.3f}" if x in tree["divergence"] else "" for x in trees)
        link = _Html(f'<a href="{quote(tree["picture"])}">{escape(tree["picture"])}</a>')
        rows.append([name, link, tree["leaves"], *apart])
    return [
        "<h2>Trees</h2>",
        "<p>The divergence of Breslin and Gales between trees of one topology, in nats a frame. "
        "It is zero if they tie the training set's states alike.</p>",
        _table(rows, text_columns=2),
    ]


def _data_rows(data: Mapping[str, Any]) -> list[list[Any]]:
    header = ["set", "utterances", "speakers", "minutes", "words", "words not in the lexicon"]
    keys = [*header[1:-1], "unknown_words"]
    rows: list[list[Any]] = [header]
    for split, sizes in data.items():
        rows.append([split, *(sizes[key] for key in keys)])
        if count := sizes.get("untranscribed_utterances"):
            rows.append(
                ["of those, untranscribed", count, "", sizes["untranscribed_minutes"], "", ""]
            )
    return rows


def _colours(systems: Mapping[str, Any]) -> dict[str, str]:
    """One colour for each role."""
    teachers = {name for system in systems.values() for name in system.get("teachers", ())}

    def colour(name: str, system: Mapping[str, Any]) -> str:
        if "members" in system:
            return _COMBINATION
        if system["teachers"]:
            return _STUDENT
        return _TEACHER if name in teachers else _MONOPHONE if name == "monophone" else _OTHER

    return {name: colour(name, system) for name, system in systems.items()}


def _wer_chart(systems: Mapping[str, Any], colours: Mapping[str, str]) -> Figure:
    figure = Figure((9, 0.9 + 0.36 * len(systems)), layout="constrained")
    axes = figure.subplots()
    for row, (name, system) in enumerate(systems.items()):
        if system["interval"]:
            axes.plot(system["interval"], [row, row], "|-", color=colours[name])
        axes.plot(system["wer"], row, "o", color=colours[name])
        label, point = f"{system['wer']:.2f}", (system["wer"], row)
        axes.annotate(label, point, (0, 5), textcoords="offset points", ha="center", size=8)
    axes.set_yticks(range(len(systems)), list(systems))
    axes.set(ylim=(len(systems) - 0.5, -0.8), xlabel="test WER (%), with its 95% interval")
    axes.set_xlim(left=0)
    axes.grid(axis="x", color="#eeeeee")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _learning_curves(histories: _Histories, colours: Mapping[str, str]) -> Figure:
    columns = 1 + len(histories) // 14  # Of the legend.
    figure = Figure((7.4 + 1.6 * columns, 3.6), layout="constrained")
    panels = {"loss": "training loss", "dev_mmi": "dev loss"}
    for axes, (key, title) in zip(figure.subplots(1, 2), panels.items()):
        drawn: list[str] = []
        for name, epochs in histories.items():
            dashes = _DASHES[drawn.count(colours[name]) % len(_DASHES)]
            drawn.append(colours[name])
            points = [epoch["epoch"] for epoch in epochs], [epoch[key] for epoch in epochs]
            marker = "o" if len(epochs) == 1 else None
            axes.plot(*points, dashes, marker=marker, color=colours[name], label=name, lw=1.3)
        axes.set(title=title, xlabel="epoch")
        if all(epoch[key] > 0 for epochs in histories.values() for epoch in epochs):
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(color="#eeeeee")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(ncol=columns, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _svg(figure: Figure, name: str) -> str:
    """Inline SVG. The name keeps the ids of two pictures apart, and the same from run to run."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.hashsalt": name, "svg.fonttype": "none"}):
        unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=unsigned)
    return text.getvalue()[text.getvalue().index("<svg") :]
