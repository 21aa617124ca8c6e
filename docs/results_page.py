"""Prints docs/results.md from the output folder of `speso reproduce --full`."""

import sys
from pathlib import Path

from speso.reproduce.comparison import STATUSES, score
from speso.reproduce.papers import PAPERS
from speso.reproduce.record import Record

INTRODUCTION = """# Published and computed

Every value that speso compares with the thesis, from `speso reproduce --full` on the authors' data
with the Python engine and seed 0. `make results` runs that and rewrites this page.

- **match**: within the tolerance. For a sampled value that includes three standard errors.
- **differs**: a known difference, of the expected size, with its reason.
- **fails**: neither of those.

Errata that are not numbers, such as wrong equations, are on each study's page. The privacy claims
that fail are under [Privacy](privacy.md#where-the-papers-claims-fail).
"""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([str(cell).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells) + "\n"


def sections(out):
    records = [Record.read(out / study) for study in PAPERS]
    if any(record.stand_in or not record.parameters["full"] for record in records):
        raise SystemExit("This page needs a run with --full on the authors' data.")
    yield INTRODUCTION
    statuses = [status for status in STATUSES if status != "stand-in"]
    yield table(
        ["Paper", *statuses],
        [
            [
                f"{PAPERS[record.study].letter}, [{record.study}]({record.study}.md)",
                *(score(record.rows)[status] for status in statuses),
            ]
            for record in records
        ],
    )
    for record in records:
        paper = PAPERS[record.study]
        yield f"## {paper.letter}. {paper.title}\n"
        yield f"See also [the study's errata]({record.study}.md#errata).\n"
        others = [row for row in record.rows if row.status != "match"]
        notes = list(dict.fromkeys(row.note for row in others))
        yield table(
            ["Item", "Published", "Computed", "Status", "Reason"],
            [[r.item, r.published, r.computed, r.status, notes.index(r.note) + 1] for r in others],
        )
        yield "".join(f"{number}. {note}\n" for number, note in enumerate(notes, 1))
        matches = [row for row in record.rows if row.status == "match"]
        yield f"<details><summary>The {len(matches)} values that match</summary>\n"
        yield table(
            ["Item", "Published", "Computed", "Tolerance"],
            [[row.item, row.published, row.computed, row.tolerance] for row in matches],
        )
        yield "</details>\n"


if __name__ == "__main__":
    sys.stdout.write("\n".join(sections(Path(sys.argv[1]))))
