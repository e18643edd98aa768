"""One file's text, as UTF-8 in chunks of whole lines."""

import functools
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from halfspread.engine.errors import InputError
from halfspread.text import detect_encoding

try:
    from isal.igzip import GzipFile as GzipFile
    from isal.isal_zlib import error as InflateError
except ImportError:  # It has no build for every platform. The standard library's takes twice as long.
    from gzip import GzipFile as GzipFile
    from zlib import error as InflateError

T = TypeVar("T")

LONGEST_LINE_BYTES = 4 * 2**20
DAMAGE = (
    OSError,
    EOFError,
    UnicodeError,
    zlib.error,
    InflateError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
)

_CHUNK_BYTES = 2 * 2**20
_HEAD_LINES = 20


class Chunk:
    def __init__(self, first_line: int, text: bytes) -> None:
        self.first_line, self.text = first_line, text

    @functools.cached_property
    def line_count(self) -> int:
        """A reader that finds it out anyway may set it."""
        return int(np.count_nonzero(np.frombuffer(self.text, np.uint8)[:-1] == ord("\n"))) + 1


class TextFile:
    def __init__(self, label: str, names: tuple[str, ...], stream: io.BufferedReader) -> None:
        """`label` is for messages. `names` are its own, and then those of the archives that hold it."""
        self.label = label
        self.names = names
        self.notes: Counter[str] = Counter()  # What its reader left out, and how often.
        self._lines_read = 0
        self._stream: Any = stream
        start = self._guarded(lambda: stream.peek(4096))
        encoding = detect_encoding(start[:4])
        if encoding != "utf-8-sig" or (b"\r" in start and b"\n" not in start):
            # Only titles and unused columns can hold other than ASCII, so a wrong code page does no harm.
            self._stream = io.TextIOWrapper(stream, encoding, errors="replace")
        lines: list[bytes] = []
        while len(lines) < _HEAD_LINES and (line := self._whole_lines(0)):
            lines.append(line if lines else line.removeprefix(b"\xef\xbb\xbf"))
            self._lines_read += 1
        self._head = list(filter(None, lines))
        self.head = [line.decode(errors="replace").rstrip("\r\n") for line in self._head]

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.label}, line {line}: {problem}")

    def find_in_name(self, pattern: re.Pattern[str]) -> str:
        """The first group of a pattern that one of its names begins with, or nothing."""
        return next((match[1] for name in self.names if (match := pattern.match(name))), "")

    def chunks(self, skip_lines: int = 0) -> Iterator[Chunk]:
        """Only lines of `head` can be skipped."""
        chunk = Chunk(skip_lines + 1, b"".join([*self._head[skip_lines:], self._whole_lines(_CHUNK_BYTES)]))
        while chunk.text:
            yield chunk
            self._lines_read = chunk.first_line + chunk.line_count - 1
            chunk = Chunk(self._lines_read + 1, self._whole_lines(_CHUNK_BYTES))

    def _whole_lines(self, least_bytes: int) -> bytes:
        text = self._guarded(
            lambda: self._stream.read(least_bytes) + self._stream.readline(LONGEST_LINE_BYTES + 1)
        )
        chunk: bytes = text.encode() if isinstance(text, str) else text
        if len(chunk) - chunk.rfind(b"\n", 0, -1) - 1 > LONGEST_LINE_BYTES:
            line = self._lines_read + chunk.count(b"\n", 0, -1) + 1
            raise self.error(line, f"it is longer than the limit of {LONGEST_LINE_BYTES >> 20} MiB")
        return chunk

    def _guarded(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except DAMAGE as error:
            problem = f"the file is damaged or cut short here or further on ({error})"
            raise self.error(self._lines_read + 1, problem) from error
