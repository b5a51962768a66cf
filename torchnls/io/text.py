"""Files of words and numbers, however they were compressed, encoded and spaced."""

from __future__ import annotations

import bz2
import codecs
import gzip
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"(#|//|%).*")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")  # marks of joined files, zero-width spaces, and DOS's end of file


class TextLine(NamedTuple):
    number: int
    words: list[str]


class Text:
    """The lines that hold anything but a comment."""

    def __init__(self, path: Any) -> None:
        self.path = os.fspath(path)
        text = _INVISIBLE.sub("", self._decoded(self._unpacked(Path(self.path).read_bytes())))
        text = _COMMENT.sub("", text.replace("\r\n", "\n").replace("\r", "\n")).replace("\u2212", "-")
        self.lines = [TextLine(k, words) for k, line in enumerate(text.split("\n"), 1) if (words := line.split())]
        if not self.lines:
            raise ValueError(f"{self.path} holds no data.")

    def _unpacked(self, data: bytes) -> bytes:
        try:
            return (
                gzip.decompress(data)
                if data[:2] == b"\x1f\x8b"
                else bz2.decompress(data)
                if data[:3] == b"BZh"
                else data
            )
        except (OSError, EOFError, ValueError, zlib.error) as error:
            raise ValueError(f"{self.path} is a damaged or truncated archive: {error}") from None

    def _decoded(self, data: bytes) -> str:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and 0 in data[:2]:  # without a mark
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            # Outside a comment, a letter that was guessed wrongly is no number or tag either way.
            return data.decode("latin-1" if encoding == "utf-8" else encoding, errors="replace")

    def error(self, line: TextLine, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {line.number}: {message}")

    def numbers(self, lines: Sequence[TextLine], part: slice = slice(None)) -> np.ndarray:
        """These words of each line, in one vector."""
        return self._parsed(lines, part, float, np.float64, "a finite number, written with a decimal point")

    def integers(self, lines: Sequence[TextLine], part: slice = slice(None)) -> np.ndarray:
        return self._parsed(lines, part, int, np.int64, "a whole number of at most 63 bits")

    def _parsed(self, lines: Sequence[TextLine], part: slice, kind: type, dtype: Any, wanted: str) -> np.ndarray:
        def parse(words: list[str]) -> np.ndarray | None:
            try:
                values = np.fromiter(map(kind, words), dtype, len(words))
            except (ValueError, OverflowError):
                return None
            return values if np.isfinite(values).all() and "_" not in "".join(words) else None

        if (values := parse([word for line in lines for word in line.words[part]])) is not None:
            return values
        line, word = next((line, word) for line in lines for word in line.words[part] if parse([word]) is None)
        raise self.error(line, f"{word[:40]!r} is not {wanted}.")


def write_text(path: Any, text: str) -> None:
    """Compressed if the name ends in .gz or .bz2. A failure leaves an older file as it was."""
    target, data = Path(path).resolve(), text.encode()
    suffix = Path(path).suffix.lower()
    data = gzip.compress(data, mtime=0) if suffix == ".gz" else bz2.compress(data) if suffix == ".bz2" else data
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
