"""The findings of the experiments as one HTML page that needs no other file, and their claims as Markdown."""

import base64
import dataclasses
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path

from ._script import COLUMNS, Claim, Findings

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 70rem; margin: 0 auto;
  padding: 1rem 1rem 4rem; }
h2 { margin: 3rem 0 0; border-bottom: 2px solid #1a1a1a; }
a { color: #005a8d; }
.note, figcaption { color: #505050; font-size: 0.92rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 0.92rem; }
th, td { text-align: left; vertical-align: top; padding: 0.35rem 0.6rem; border-bottom: 1px solid #d8d8d8; }
td:last-child { white-space: nowrap; }
.fails { background: #fdeee3; }
.fails td:last-child, p.fails { color: #973d00; font-weight: 700; }
figure { margin: 2rem 0; }
img { max-width: 100%; max-height: 95rem; }
"""
_QUICK = (
    "Quick run: grids, lattices and runs are smaller than the papers', so a claim that depends on size may fail or "
    "hold for that reason alone. Run python -m experiments --full for the papers' sizes."
)
_FULL = "Full run, at the papers' sizes."


@dataclasses.dataclass(frozen=True)
class Section:
    """One experiment. `findings` is None if it did not finish."""

    name: str
    title: str
    source: str
    folder: Path
    findings: Findings | None


def page(sections: Sequence[Section], *, full: bool, setting: str) -> str:
    """The report. `setting` says when and on what it was computed."""
    overview = "".join(map(_overview, sections))
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>jaxdyn: five papers reproduced</title><style>{_STYLE}</style></head>
<body><h1>Five papers, reproduced with jaxdyn</h1>
<p>{escape(_FULL if full else _QUICK)}</p>
<p class="note">{escape(setting)}</p>
{_table(("experiment", "source", "claims that hold", "claims that fail"), overview)}
{"".join(map(_section, sections))}
</body></html>
"""


def markdown(sections: Sequence[Section]) -> str:
    """The tables of claims."""
    lines = []
    for section in sections:
        lines += [f"## {section.title}", ""]
        if section.findings is None:
            lines += ["This experiment did not finish.", ""]
            continue
        lines += [f"| {' | '.join(COLUMNS)} |", "|---" * len(COLUMNS) + "|"]
        for claim in section.findings.claims:
            cells = [
                re.sub(r"([\\`*\[|])", r"\\\1", escape(" ".join(text.split()), quote=False)) for text in _texts(claim)
            ]
            lines.append(f"| {' | '.join(cells)} | {'yes' if claim.holds else '**no**'} |")
        lines.append("")
    return "\n".join(lines)


def _texts(claim: Claim) -> tuple[str, ...]:
    return claim.statement, claim.paper, claim.computed, claim.rule


def _table(header: Sequence[str], rows: str) -> str:
    heads = "".join(f'<th scope="col">{name}</th>' for name in header)
    return f'<div class="table"><table><thead><tr>{heads}</tr></thead><tbody>\n{rows}</tbody></table></div>'


def _overview(section: Section) -> str:
    first = f'<td><a href="#{section.name}">{escape(section.title)}</a></td><td>{escape(section.source)}</td>'
    if section.findings is None:
        return f'<tr class="fails">{first}<td colspan="2">did not finish</td></tr>\n'
    verdicts = [claim.holds for claim in section.findings.claims]
    return f"<tr>{first}<td>{verdicts.count(True)}</td><td>{verdicts.count(False)}</td></tr>\n"


def _section(section: Section) -> str:
    heading = f'<h2 id="{section.name}">{escape(section.title)}</h2>'
    note = f"{escape(section.source)}. <code>python -m experiments.{section.name}</code>"
    if section.findings is None:
        return f'{heading}<p class="note">{note}</p><p class="fails">This experiment did not finish.</p>\n'
    figures = "".join(_figure(section.folder / name, caption) for name, caption in section.findings.figures.items())
    claims = _table(COLUMNS, "".join(map(_claim, section.findings.claims)))
    return f'{heading}<p class="note">{note}</p>\n{claims}\n{figures}'


def _claim(claim: Claim) -> str:
    cells = "".join(f"<td>{escape(text)}</td>" for text in _texts(claim))
    return f"<tr>{cells}<td>✓ holds</td></tr>\n" if claim.holds else f'<tr class="fails">{cells}<td>✗ fails</td></tr>\n'


def _figure(path: Path, caption: str) -> str:
    source = f"data:image/{path.suffix[1:]};base64,{base64.b64encode(path.read_bytes()).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>\n'
