"""What an assessment of teachers means for their student."""

import shlex

from icefall_ts.plugin.assessment import Assessment, System
from icefall_ts.scoring import matched_pairs

_SIGNIFICANT = 0.05
_FRAME_KL = (
    "A CTC student with their frame rate and look-ahead is likely to gain more if you add "
    "--frame-kl-share 0.5, and leave out --targets."
)


def format_assessment(found: Assessment) -> str:
    """A table in Markdown, how much there is to gain, the timing, and the flags to use."""
    lines = [f"| System | {'CER' if found.by_characters else 'WER'} |", "|---|--:|"]
    for system in (*found.teachers, *found.combinations):
        lines.append(f"| {system.name} | {found.error_rate(system):.2f} |")
    chosen = min([*found.teachers, *found.combinations], key=found.error_rate)
    paragraphs = ["\n".join(lines), _gain(found), _timing(found)]
    if found.overlap is not None and not found.by_frames:
        paragraphs.append(_FRAME_KL)
    paragraphs.append(f"Give train.py: {shlex.join(chosen.flags)}")
    return "\n\n".join(filter(None, paragraphs))


def _gain(found: Assessment) -> str:
    if not found.combinations:
        return "One teacher has something to give only to a student that is weaker than it."
    alone, together = (min(x, key=found.error_rate) for x in (found.teachers, found.combinations))
    before, after = found.error_rate(alone), found.error_rate(together)
    if after >= before:
        return (
            "Together they are no better than the best one, so only a student that is weaker than "
            "it stands to gain. Leave out weak teachers, or train ones that differ more."
        )
    units = [_units(found, each) for each in (None, alone, together)]
    p_value = matched_pairs(*units).p_value
    doubt = "" if p_value < _SIGNIFICANT else " That may be chance; a larger dev set would tell."
    return (
        f"Together they make {100 * (1 - after / before):.1f}% fewer errors than the best one "
        f"(p = {p_value:.2g}). A student of their size can gain part of that.{doubt}"
    )


def _units(found: Assessment, system: System | None) -> dict[str, list[str]]:
    """What is scored, of a system or of the reference."""
    words = found.reference if system is None else system.words
    if not found.by_characters:
        return words
    return {name: list("".join(spoken)) for name, spoken in words.items()}


def _timing(found: Assessment) -> str:
    if not found.combinations:
        return ""
    measured = "" if found.overlap is None else f"Their timing overlaps by {found.overlap:.2f}. "
    if not found.by_frames:
        return f"{measured}Token KL ignores timing, so they need no retiming."
    as_they_are, retimed = map(found.error_rate, found.combinations)
    return measured + ("Retiming helps." if retimed < as_they_are else "Retiming does not help.")
