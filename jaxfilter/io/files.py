"""Opening users' files and writing results, with errors that name the file."""

import codecs
import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxfilter.errors import JaxfilterError, short_repr, warn
from jaxfilter.runtime.caching.temporary import temporary

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Maps the surrogates that stand for bytes that are not UTF-8 to Windows-1252 characters.
_WINDOWS_1252 = {0xDC00 + i: bytes([i]).decode("cp1252", "replace") for i in range(128, 256)}


def as_path(path: PathLike) -> Path:
    """Return `path` as a `Path` with "~" expanded, or raise an error if it is no path."""
    if not isinstance(path, str | os.PathLike):
        raise JaxfilterError(f"A file is given by its path, as a string, not {short_repr(path)}.")
    return Path(path).expanduser()


def existing(path: PathLike, most_bytes: float = float("inf")) -> Path:
    """Return `path` after checking that it is a nonempty file of at most `most_bytes`."""
    file = as_path(path)
    if file.is_dir() and any(
        (file / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")
    ):
        raise JaxfilterError(
            f"{file} is a Zarr store. Write the array that you want as TIFF or NPY."
        )
    if not file.is_file():
        raise JaxfilterError(
            f"{file} is {'a folder' if file.is_dir() else 'not there'}. Give a file."
        )
    if not (size := file.stat().st_size):
        raise JaxfilterError(f"{file} is empty.")
    if size > most_bytes:
        raise JaxfilterError(
            f"{file} has {size:,} bytes; the limit for its kind is {most_bytes:,.0f}."
        )
    return file


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any error that a format's library raises in this block into a `JaxfilterError`."""
    try:
        yield
    except JaxfilterError:
        raise
    except Exception as error:
        raise JaxfilterError(f"{path} cannot be read as {kind}: {error}") from error


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file, with Unix line endings.

    Without an `encoding`, text that is not Unicode is read as Windows-1252, with a warning.
    """
    with reading(path, f"{encoding or 'plain'} text"):
        data = path.read_bytes()
        if (encoding := encoding or _unicode_encoding(data)) is not None:
            text = data.decode(encoding)
        else:
            # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
            text = data.decode("utf-8", "surrogateescape")
    if "\0" not in text and (stray := re.search("[\udc80-\udcff]", text)):
        text = text.translate(_WINDOWS_1252)
        line = len(text[: stray.end()].splitlines())
        warn(
            f"{path} is not Unicode, and was read as Windows-1252, which gives "
            f"{text[stray.start()]!r} on line {line}. If that is wrong, save it as UTF-8, or for a "
            "table name its code page with encoding=."
        )
    if "\0" in text:
        raise JaxfilterError(f"{path} is not a text file. If it is a spreadsheet, save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def refuse_entities(path: Path, xml: str) -> None:
    """Raise an error if the XML defines entities, whose expansion could exhaust the memory."""
    if "<!ENTITY" in xml:
        raise JaxfilterError(f"{path} defines XML entities, which are never expanded. Remove them.")


def decoded_head(head: bytes) -> str:
    """Decode a file's first bytes, to identify its format."""
    return head.decode(_unicode_encoding(head) or "utf-8", "replace").lstrip("\ufeff \t\r\n")


def _unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zero bytes of UTF-16 show, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > 0.7 * len(zeros) and not others.count(0):
            return encoding
    return None


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Write a file atomically: yield a temporary path, which replaces `path` on success."""
    target = as_path(path)
    partial = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix.lower()}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary(partial):
            yield partial
            partial.replace(target)
    except OSError as error:
        raise JaxfilterError(
            f"Cannot write {target}: {error.strerror or error}. Choose another path, or "
            "free some space."
        ) from error


def checked_suffix(
    path: PathLike, allowed: Sequence[str] = (".csv", ".npy", ".tif", ".tiff")
) -> str:
    """Return the suffix of an output path in lower case, after checking that it is allowed."""
    if (suffix := as_path(path).suffix.lower()) not in allowed:
        raise JaxfilterError(
            f"Cannot tell how to write {path}. End its name with {', '.join(allowed)}."
        )
    return suffix
