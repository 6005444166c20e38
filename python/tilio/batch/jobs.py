"""What a batch consists of."""

import hashlib
import itertools
import json
import os
import re
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tilio

# A dotted key, and a YAML value.
Setting = tuple[str, str]


@dataclass(frozen=True)
class Options:
    """What holds for every run."""

    config: Path | None
    overrides: Sequence[Setting]
    occupancy: bool
    refine: bool
    # A path, in which {name}, {stem}, {parent} and {path} stand for those of the input.
    reference: str | None


@dataclass(frozen=True)
class Job:
    """One input with one combination of the grid. Its paths are absolute, so that any node can run it."""

    name: str
    input: Path
    cell: tuple[Setting, ...]
    settings_yaml: str
    occupancy: bool
    refine: bool
    reference: Path | None
    folder: Path
    # Changes whenever a file of the input or of the reference does.
    fingerprint: str

    def run(self) -> str | None:
        """Gives the reason if the run is refused or fails."""
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as scratch:
            settings = Path(scratch, "settings.yaml")
            settings.write_text(self.settings_yaml, encoding="utf-8")
            try:
                tilio.run(
                    self.input,
                    self.folder,
                    settings,
                    occupancy=self.occupancy,
                    force=True,
                    refine=self.refine,
                    reference=self.reference,
                )
            except tilio.Error as error:
                return str(error)
        record = {"fingerprint": self.fingerprint, "seconds": time.perf_counter() - began}
        self._record().parent.mkdir(exist_ok=True)
        self._record().write_text(json.dumps(record), encoding="utf-8")
        return None

    def summary(self) -> dict[str, Any] | None:
        """With the run's `seconds`. None unless the run is complete, and its input has not changed."""
        try:
            summary: dict[str, Any] = json.loads((self.folder / "summary.json").read_bytes())
            record = json.loads(self._record().read_bytes())
            is_current = record["fingerprint"] == self.fingerprint and not summary["interrupted"]
            return {**summary, "seconds": record["seconds"]} if is_current else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _record(self) -> Path:
        return self.folder.with_name(".done") / f"{self.folder.name}.json"


def parse_setting(text: str) -> Setting:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ValueError(text)
    return key, value


def parse_axis(text: str) -> list[Setting]:
    """From KEY=V1,V2. Commas within brackets belong to a value."""
    key, equals, values = text.partition("=")
    if not (key and equals and values):
        raise ValueError(text)
    return [(key, value) for value in re.split(r",(?![^\[]*\])", values)]


def _fingerprint(*paths: Path | None) -> str:
    """Of the names, sizes and times of the files at or under `paths`."""
    digest = hashlib.sha256()
    for path in filter(None, paths):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            with suppress(OSError):
                if file.is_file():
                    digest.update(os.fsencode(f"{file}\0{file.stat().st_size}\0{file.stat().st_mtime_ns}\0"))
    return digest.hexdigest()


def _reference(pattern: str | None, path: Path) -> Path | None:
    if pattern is None:
        return None
    parts = {"name": path.name, "stem": path.stem, "parent": str(path.parent), "path": str(path)}
    return Path(re.sub(r"\{(name|stem|parent|path)\}", lambda match: parts[match[1]], pattern)).absolute()


def _settings(options: Options, cell: Sequence[Setting]) -> str:
    overrides = [*options.overrides, *cell]
    settings = tilio.settings_yaml(options.config, overrides)
    without_map = tilio.settings_yaml(options.config, [*overrides, ("outofcore.map_path", "auto")])
    if options.occupancy and settings != without_map:
        raise tilio.Error("with `outofcore.map_path`, every run would write into one map. Set it to auto")
    return settings


def plan(inputs: Sequence[str], grid: Sequence[Sequence[Setting]], options: Options, out: Path) -> list[Job]:
    """Raises `tilio.Error` for a bad setting. A folder's name follows from the input and the choices."""
    cells = {cell: _settings(options, cell) for cell in itertools.product(*grid)}
    jobs = {}
    for name in inputs:
        path = Path(name).absolute()
        reference = _reference(options.reference, path)
        fingerprint = _fingerprint(path, reference)
        stem = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")[:60] or "run"
        for cell, settings in cells.items():
            choices = f"{path}\0{settings}\0{options.occupancy}" + "\0refined" * options.refine
            folder = out.absolute() / f"{stem}-{hashlib.sha256(os.fsencode(choices)).hexdigest()[:10]}"
            jobs[folder] = Job(
                name, path, cell, settings, options.occupancy, options.refine, reference, folder, fingerprint
            )
    return list(jobs.values())
