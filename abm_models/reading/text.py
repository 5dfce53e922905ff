"""From a file to text: the size limit, byte-order marks, UTF-16 and legacy code pages."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

from abm_models.support.errors import InputError, suggest
from abm_models.support.limits import check_limit

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp125{digit}" for digit in "201345678"),
    *("mac_roman", "cp850", "cp866", "koi8_r", "cp874", "gb18030", "cp932", "cp949", "big5"),
)
_MEMORY_PER_BYTE = 30  # the text, and then a Python list for each row
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x00\x1a"))
_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)


def clean(text: str) -> str:
    """Text without invisible characters or outer spaces, and with accents in one form."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def fold(name: object) -> str:
    """The form in which names are compared: no letter case, and spaces, hyphens and underscores alike."""
    return _folded(str(name))


@lru_cache(1 << 16)
def _folded(name: str) -> str:
    plain = unicodedata.normalize("NFKC", clean(name)).casefold()
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", "_", plain)


def check_size(name: str, size: int) -> None:
    """Refuse an input of `size` bytes if it is past the limit, or if its cells would not fit in memory."""
    remedy = "drop the rows and columns that are not needed"
    check_limit("input_bytes", size, f"reading {name}", remedy)
    check_limit("memory_bytes", size * _MEMORY_PER_BYTE, f"holding {name} in memory", remedy)


def read_bytes(source: Any) -> tuple[str, bytes]:
    """The name and content of a path or an open file, within the size limit."""
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "the table"))
        return name, _read_within_limit(name, source)
    name, path = os.fsdecode(source), Path(os.fsdecode(source)).expanduser()
    if "\n" in name:
        raise InputError("expected the path of a file, not its text; wrap text in io.StringIO")
    try:
        check_size(name, path.stat().st_size)
        with path.open("rb") as file:
            return name, _read_within_limit(name, file)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}{_similar_file(path)}") from None


def _read_within_limit(name: str, file: Any) -> bytes:
    """Read in pieces, since a pipe has no size to check beforehand."""
    data = bytearray()
    while piece := file.read(1 << 20):
        data += piece.encode("utf-8", "surrogateescape") if isinstance(piece, str) else piece
        check_size(name, len(data))
    return bytes(data)


def _similar_file(path: Path) -> str:
    try:
        hint = "" if path.exists() else suggest(path.name, os.listdir(path.parent))
    except OSError:
        hint = ""
    return f"; {hint}" if hint.startswith("did you mean") else "; check the path"


def decode(
    name: str, data: bytes, encoding: str | None = None, words: Iterable[str] = ()
) -> tuple[str, bool]:
    """The text, with plain line ends, and whether its code page is only a guess.

    A file that is not Unicode does not say which code page it uses. The one in which it spells most of the
    expected `words` is taken; with no such evidence, only its ASCII characters can be trusted.
    """
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data[len(codecs.BOM_UTF8) :], None
    chosen = marked or encoding or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}; try one such as 'cp1252' or 'gbk'") from None
    except UnicodeDecodeError as error:
        if chosen:
            raise InputError(
                f"{name} is not {chosen} text (see byte {error.start}); save it again as UTF-8"
            ) from None
        text, guessed = _decode_legacy(data, words)
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 2:
        raise InputError(f"{name} is not a text file; check the path, or save it again as text")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_INVISIBLE)
    return _FENCE.sub("", text), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) <= min(len(data), 2000) / 4 + min(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_legacy(data: bytes, words: Iterable[str]) -> tuple[str, bool]:
    # The first reading also serves a UTF-8 file into which a few Western letters were pasted.
    best = re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    )
    wanted = {fold(word) for word in words if not word.isascii()}
    if not wanted:
        return best, True
    unusual = b"\n".join(list(dict.fromkeys(line for line in data.splitlines() if not line.isascii()))[:2000])

    def spelt(text: str) -> int:
        folded = fold(text)
        return sum(len(word) for word in wanted if word in folded)

    most = spelt(best)
    for page in _CODE_PAGES:
        if (score := spelt(unusual.decode(page, "replace"))) > most:
            best, most = data.decode(page, "replace"), score
    return best, most == 0
