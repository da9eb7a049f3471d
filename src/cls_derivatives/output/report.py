"""report.html: one page that holds everything, pictures included."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import jinja2

from .labels import plain_label
from .summary import measured, results_table


def report(document: dict[str, Any], files: Mapping[str, bytes], captions: Mapping[str, str]) -> bytes:
    figures = [(caption, base64.b64encode(files[name]).decode()) for name, caption in captions.items()]
    page = _template().render(document, table=results_table(document), figures=figures)
    return page.encode(errors="replace")


@cache
def _template() -> jinja2.Template:
    source = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"fact": _fact, "measured": measured, "plain": plain_label}
    return environment.from_string(source)


def _fact(value: Any) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.10g}" if abs(value) >= 1e5 else f"{value:.6g}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)
