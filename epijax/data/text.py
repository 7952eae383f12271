"""The one place that opens a user's file and decodes it."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from pathlib import Path

from epijax.errors import EpijaxError, EpijaxWarning, brief, raisable

PathLike = str | os.PathLike[str]
LIMIT = 500_000_000
TO_RAISE = "set the environment variable EPIJAX_MAX_FILE_BYTES"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# Characters, and runs of accents, that Western European text does not have.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0-\xff€‰‘’“”–—…•Œœ]|[¡-ÿ]{4}|[a-z][¡-¬¯±³¶¸¹¼-¾]+[a-z]|[¨¦¤]"
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def as_path(path: PathLike) -> Path:
    """The path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or path == "":
        raise EpijaxError(f"expected the path of a file, but got {brief(path)}.")
    return Path(os.path.expanduser(path))


def read_bytes(path: PathLike, *, limit: int = LIMIT) -> bytes:
    """The file's content, unpacked if it is gzipped, and at most `limit` bytes long."""
    file, limit = as_path(path), raisable("EPIJAX_MAX_FILE_BYTES", limit)
    too_large = EpijaxError(
        f"{file} is larger than the limit of {limit:,} bytes. Check that it is the right file, "
        f"or {TO_RAISE}."
    )
    try:
        if file.is_dir():
            raise EpijaxError(f"{file} is a folder. Give the path of a file in it.")
        if file.stat().st_size > limit:
            raise too_large
        with file.open("rb") as stream:
            content = _read_past(stream, limit)
        if content.startswith(b"\x1f\x8b"):
            content = _read_past(gzip.GzipFile(fileobj=io.BytesIO(content)), limit)
    except FileNotFoundError:
        raise EpijaxError(f"there is no file {file}. Check its name and its folder.") from None
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise EpijaxError(f"cannot read {file}: {reason}.") from None
    if len(content) > limit:
        raise too_large
    return content


def _read_past(stream: io.BufferedIOBase, limit: int) -> bytes:
    """All of a stream, or a little more than `limit`. One read would reserve that much at once."""
    content = io.BytesIO()
    while content.tell() <= limit and content.write(stream.read(2**20)):
        pass
    return content.getvalue()


def read_text(
    path: PathLike, *, limit: int = LIMIT, encoding: str | None = None, western: bool = True
) -> str:
    """The file's text, with no byte-order mark and with every line ending in a line feed.

    UTF-8, UTF-16, UTF-32 and Western European code pages are recognised. Any other code page is
    guessed, with a warning, unless `encoding` names it. Without `western` those are warned of too:
    in a formula, nothing tells a Greek β from a Western â. `limit` is in bytes.
    """
    return decode(read_bytes(path, limit=limit), str(path), encoding=encoding, western=western)


def decode(content: bytes, name: str, *, encoding: str | None = None, western: bool = True) -> str:
    """What `read_text` gives for a file with this content; `name` is for messages."""
    binary = EpijaxError(f"{name} is a binary file, not text. Save it as plain text, in UTF-8.")
    chosen = encoding or _unicode_form(content)
    if chosen:
        try:
            text = content.decode(chosen)
        except (LookupError, TypeError):
            raise EpijaxError(f"unknown encoding {brief(chosen)}. Try 'cp1252'.") from None
        except ValueError:
            raise EpijaxError(f"{name} is not valid {chosen} text. Save it as UTF-8.") from None
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            if _CONTROL.search(content.decode("latin-1")):
                raise binary from None
            text = _from_code_page(content.removeprefix(codecs.BOM_UTF8), name, western)
    text = text.rstrip("\x1a\x00")  # DOS programs end a file with these
    if control := _CONTROL.search(text):
        if len(_CONTROL.findall(text[:4096])) > 3:
            raise binary
        line = text.count("\n", 0, control.start()) + 1
        raise EpijaxError(f"{name}, line {line}: remove the binary character {control[0]!r}.")
    return (
        text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def _unicode_form(content: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from where the zero bytes lie."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(content: bytes, name: str, western: bool) -> str:
    text = content.decode("utf-8", errors="surrogateescape")
    strays = _UNDECODED.findall(text)
    if len(re.findall(r"[^\x00-\x7f]", text)) >= 2 * len(strays):
        line = text.count("\n", 0, text.index(strays[0])) + 1
        message = f"{name} is UTF-8 but for stray bytes, the first on line {line}."
        warnings.warn(f"{message} They were read as Latin-1.", EpijaxWarning, stacklevel=2)
        return _UNDECODED.sub(lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    encoding = "cp1252"
    if _NOT_WESTERN.search(text := content.decode(encoding, errors="replace")):
        encoding = _guess(content)
    elif western:
        return text
    warnings.warn(
        f"{name} is not UTF-8, and was read as {encoding}. If names look wrong, save it as UTF-8.",
        EpijaxWarning,
        stacklevel=2,
    )
    return content.decode(encoding, errors="replace")


def _guess(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Lines of plain digits say nothing of the code page, and would drown those that do.
    telling = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    match = from_bytes(telling).best()
    return match.encoding if match and not match.encoding.startswith("utf") else "cp1252"
