"""Text and YAML files as people save them."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 64
#: Values that the aliases of one YAML file may stand for.
MAX_ALIASED = 1_000_000

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: str | Path, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file in any common encoding, with every line ending as a newline."""
    try:
        with Path(path).open("rb") as file:
            too_large = Path(path).stat().st_size > max_bytes
            raw = b"" if too_large else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large or len(raw) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MB.")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not valid {encoding.upper()} text. Save it as UTF-8.") from None
        # Code pages agree on digits and keys, so a wrong guess can only garble a label.
        text = raw.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, wide encodings show as zeros at fixed places.
    head = raw[:4096]
    zeros = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zeros, "utf-8")  # type: ignore[arg-type]


def load_yaml(text: str, source: str | Path) -> Any:
    """The one document in `text`, or None. `source` names the file in messages."""
    documents = [document for document in load_yaml_documents(text, source) if document is not None]
    if len(documents) > 1:
        raise InputError(f"{source} holds {len(documents)} YAML documents, where one is expected.")
    return documents[0] if documents else None


def load_yaml_documents(text: str, source: str | Path) -> list[Any]:
    """Every document in `text`, read by YAML 1.2's rules: 1e-9 is a number, 010 is ten, `no` is text.

    Values are built from the parser's events, because PyYAML's own builder recurses without limit.
    """
    refuse_comments_in_json(text, source)
    builder = _Builder(str(source))
    try:
        for event in yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            builder.take(event)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        content = "".join(text.split("\n", line + 1)[line : line + 1])
        hint = " Indent with spaces, not tabs." if re.match(r" *\t", content) else ""
        raise InputError(f"{source}, line {line + 1}: not valid YAML: {error.problem}.{hint}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source} is not valid YAML: {str(error).splitlines()[0]}.") from None
    return builder.documents


def refuse_comments_in_json(text: str, source: str | Path) -> None:
    """YAML would take // for the start of a key, and stumble some lines further on, if at all."""
    if '":' not in text or not re.match(r"\s*(?:[\[{]|//|/\*)", text):
        return
    for token in _TEXT_OR_COMMENT.finditer(text):
        if mark := token["comment"]:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"{source}, line {line}: not valid JSON, which has no {mark} comments. Remove it."
            )


_TEXT_OR_COMMENT = re.compile(
    r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*'|#.*|(?<![^\s,{}\[\]"\d])(?P<comment>//|/\*)"""
)
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,300}")
_FLOAT = re.compile(r"[-+]?([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS_OF_NUMBERS = {".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}
_TEXT_TAGS = {"str", "python/str", "python/unicode", "timestamp"}
_TAGS = _TEXT_TAGS | {"int", "float", "bool", "null", "seq", "map", "omap", "python/tuple"}
_NO_KEY = object()


def _plain(text: str) -> Any:
    if _FLOAT.fullmatch(text):
        return (int if _INTEGER.fullmatch(text) else float)(text.replace("_", ""))
    word = text.lower()
    return float(_WORDS_OF_NUMBERS[word]) if word in _WORDS_OF_NUMBERS else _WORDS.get(word, text)


@dataclass(slots=True)
class _Collection:
    """A list or mapping that is still being read."""

    items: Any
    anchor: str | None
    size: int = 1
    depth: int = 1
    key: Any = _NO_KEY


class _Builder:
    def __init__(self, source: str) -> None:
        self.documents: list[Any] = []
        self._source, self._aliased = source, 0
        self._open: list[_Collection] = []
        self._anchors: dict[str, tuple[Any, int, int]] = {}

    def _refuse(self, event: Any, reason: str) -> InputError:
        return InputError(f"{self._source}, line {event.start_mark.line + 1}: {reason}.")

    def take(self, event: Any) -> None:
        kind, tag = type(event), getattr(event, "tag", None)
        if tag is not None and (tag := tag.removeprefix("tag:yaml.org,2002:")) not in _TAGS:
            raise self._refuse(event, f"the YAML tag '{tag}' is not supported; quote text that starts with !")
        if kind is yaml.ScalarEvent:
            is_text = tag in _TEXT_TAGS if tag else bool(event.style)
            self._add(event, event.anchor, event.value if is_text else _plain(event.value), 1, 0)
        elif kind in (yaml.SequenceStartEvent, yaml.MappingStartEvent):
            if len(self._open) >= MAX_DEPTH:
                raise self._refuse(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
            self._open.append(_Collection([] if kind is yaml.SequenceStartEvent else {}, event.anchor))
        elif kind in (yaml.SequenceEndEvent, yaml.MappingEndEvent):
            done = self._open.pop()
            self._add(event, done.anchor, self._merged(event, done.items), done.size, done.depth)
        elif kind is yaml.AliasEvent:
            if event.anchor not in self._anchors:
                raise self._refuse(event, f"the alias *{event.anchor} has no finished anchor before it")
            value, size, depth = self._anchors[event.anchor]
            self._aliased += size
            if self._aliased > MAX_ALIASED:
                raise self._refuse(event, f"aliases expand beyond the limit of {MAX_ALIASED:,} values")
            if depth + len(self._open) > MAX_DEPTH:
                raise self._refuse(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
            self._add(event, None, value, size, depth)

    def _merged(self, event: Any, items: Any) -> Any:
        if not isinstance(items, dict) or "<<" not in items:
            return items
        bases = items.pop("<<")
        merged: dict[Any, Any] = {}
        for base in reversed(bases if isinstance(bases, list) else [bases]):
            if not isinstance(base, dict):
                raise self._refuse(event, "'<<' takes a mapping or a list of mappings")
            merged |= base
        return merged | items

    def _add(self, event: Any, anchor: str | None, value: Any, size: int, depth: int) -> None:
        if anchor is not None:
            self._anchors[anchor] = value, size, depth
        if not self._open:
            self.documents.append(value)
            return
        parent = self._open[-1]
        parent.size += size
        parent.depth = max(parent.depth, depth + 1)
        if isinstance(parent.items, list):
            parent.items.append(value)
        elif parent.key is not _NO_KEY:
            parent.items[parent.key], parent.key = value, _NO_KEY
        elif depth:
            raise self._refuse(event, "a key must be a name or a number, not a list or mapping")
        elif value in parent.items:
            raise self._refuse(event, f"the key '{value}' appears twice")
        else:
            parent.key = value
