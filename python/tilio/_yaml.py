"""Settings as text, for the library to read and check."""

import json
import os
from collections.abc import Mapping
from typing import Any


def dump(settings: Mapping[str, Any]) -> str:
    """As JSON, which is YAML too."""
    if not isinstance(settings, Mapping):
        raise TypeError(f"`settings` must be a mapping or a path, not {type(settings).__name__}")
    return json.dumps(settings, default=_plain, ensure_ascii=False)


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a setting cannot be a {type(value).__name__}")
