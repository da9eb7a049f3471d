"""JSON in which a repeated key is an error, not a value lost."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path
from typing import Any

from ..errors import InputError
from .text import MAX_DEPTH


def load_json(text: str, path: str | Path) -> Any:
    """The document in `text`. Bad syntax raises a plain ValueError, so that callers can try YAML."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(mapping := dict(pairs)) < len(pairs):
            [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
            raise InputError(f"{path}: the key '{name}' appears twice.")
        return mapping

    try:
        return json.loads(text, object_pairs_hook=unique)
    except RecursionError:
        raise InputError(f"{path} is nested deeper than the limit of {MAX_DEPTH} levels.") from None
