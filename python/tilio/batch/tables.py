"""`batch.csv` and `index.html`."""

import csv
import html
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from .jobs import Job

Row = dict[str, str]

STYLE = """body { font: 14px system-ui, sans-serif; margin: 2em } table { border-collapse: collapse }
td, th { padding: .3em .8em; border-bottom: 1px solid #ccc; text-align: left } th { cursor: pointer }
.doubtful { background: #fff3cd } .lost, .failed { background: #f8d7da }"""

# A click on a heading sorts by its column, and a second one the other way. Empty cells stay last.
SCRIPT = """const [head, ...rows] = document.querySelector("table").rows;
[...head.cells].forEach((heading, column) => (heading.onclick = () => {
  const sign = (heading.dataset.sign = -(heading.dataset.sign ?? -1));
  const text = (row) => row.cells[column].textContent;
  const order = (a, b) => (isNaN(a - b) ? a.localeCompare(b) : a - b);
  rows.sort((a, b) => !text(a) - !text(b) || sign * order(text(a), text(b)));
  head.parentNode.append(...rows);
}));"""


def row(job: Job, problem: str | None) -> Row:
    summary = job.summary() or {}
    verdict = summary.get("verdict", "failed" if problem else "pending")
    ate = summary.get("evaluation", {}).get("ate", {}).get("rmse")
    return {
        "input": job.name,
        **dict(job.cell),
        "folder": job.folder.name,
        "verdict": verdict,
        "scans": str(summary["scans"]["registered"]) if summary else "",
        "path_length_m": f"{summary['path_length_m']:.1f}" if summary else "",
        "warnings": " ".join(warning["code"] for warning in summary.get("warnings", [])),
        "reason": summary.get("verdict_reason", problem or "") or summary.get("evaluation_problem", ""),
        "seconds": f"{summary['seconds']:.2f}" if summary else "",
        "error_bound_m": f"{summary['error_bound_m']:.4f}" if summary else "",
        **({"ate": f"{ate:.4f}" if ate is not None else ""} if job.reference else {}),
    }


def write(out: Path, jobs: Sequence[Job], problems: Mapping[Job, str | None]) -> list[Row]:
    rows = [row(job, problems.get(job)) for job in jobs]
    for name, text in {"batch.csv": _csv(rows), "index.html": _page(rows)}.items():
        draft = out / f"{name}.part"
        draft.write_bytes(text.encode("utf-8", "backslashreplace"))
        draft.replace(out / name)
    return rows


def _as_text(cell: str) -> str:
    """A spreadsheet takes a cell that begins with one of these for a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([list(rows[0]), *(map(_as_text, row.values()) for row in rows)])
    return text.getvalue()


def _page(rows: Sequence[Row]) -> str:
    def line(row: Row) -> str:
        cells = {column: html.escape(cell) for column, cell in row.items()}
        if row["scans"]:
            cells["folder"] = f'<a href="{cells["folder"]}/report.html">{cells["folder"]}</a>'
        return (
            f'<tr class="{cells["verdict"]}">'
            + "".join(f"<td>{cell}</td>" for cell in cells.values())
            + "</tr>\n"
        )

    head = "".join(f"<th>{html.escape(column)}</th>" for column in rows[0])
    return (
        f'<!doctype html>\n<meta charset="utf-8"><title>tilio batch</title><style>{STYLE}</style>\n'
        f"<table><tr>{head}</tr>\n{''.join(map(line, rows))}</table>\n<script>{SCRIPT}</script>\n"
    )
