"""What a batch consists of. A job's folder alone says whether it is done."""

import hashlib
import itertools
import json
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tilio

# A dotted key, and a YAML value.
Setting = tuple[str, str]


@dataclass(frozen=True)
class Job:
    """One input with one combination of the grid. Its paths are absolute, so that any node can run it."""

    name: str
    input: Path
    cell: tuple[Setting, ...]
    settings_yaml: str
    occupancy: bool
    folder: Path

    def run(self) -> str | None:
        """Gives the reason if the run is refused or fails."""
        with tempfile.TemporaryDirectory() as scratch:
            settings = Path(scratch, "settings.yaml")
            settings.write_text(self.settings_yaml, encoding="utf-8")
            try:
                tilio.run(self.input, self.folder, settings, occupancy=self.occupancy, force=True)
            except tilio.Error as error:
                return str(error)
        return None

    def summary(self) -> dict[str, Any] | None:
        """None unless the run is complete: the summary is its last file."""
        try:
            summary: dict[str, Any] = json.loads((self.folder / "summary.json").read_bytes())
        except (OSError, ValueError):
            return None
        return None if summary.get("interrupted") else summary


def parse_axis(text: str) -> list[Setting]:
    """From KEY=V1,V2. Commas within brackets belong to a value."""
    key, equals, values = text.partition("=")
    if not (key and equals and values):
        raise ValueError(text)
    return [(key, value) for value in re.split(r",(?![^\[]*\])", values)]


def plan(
    inputs: Sequence[str], grid: Sequence[Sequence[Setting]], config: Path | None, occupancy: bool, out: Path
) -> list[Job]:
    """Raises `tilio.Error` for a bad setting. A folder's name follows from all that decides its files."""
    cells = {cell: tilio.settings_yaml(config, cell) for cell in itertools.product(*grid)}
    jobs = {}
    for name, (cell, settings) in itertools.product(inputs, cells.items()):
        path = Path(name).absolute()
        digest = hashlib.sha256(os.fsencode(f"{path}\0{settings}\0{occupancy}")).hexdigest()[:10]
        stem = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")[:60] or "run"
        folder = out.absolute() / f"{stem}-{digest}"
        jobs[folder] = Job(name, path, cell, settings, occupancy, folder)
    return list(jobs.values())
