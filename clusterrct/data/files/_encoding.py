"""Turn the bytes of a text file into UTF-8."""

from __future__ import annotations

import codecs
import re

from clusterrct.errors import DesignError, _warn
from clusterrct.notes import Note

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages look like when taken for Western European: long runs of accents,
# unassigned bytes, or a symbol inside a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|\ufffd|[^\W\d][ƒ„†‡ˆ‰‹›˜¡¢£¤¥¦§¨©¬¯±³¶¸¹¼½¾¿÷][^\W\d]")


def to_utf8(
    raw: bytes, encoding: str | None, remedy: str = "Pass encoding= to confirm or correct that."
) -> bytes:
    """Return the text as UTF-8, with no byte-order mark and with ``\\n`` ending each line.

    ``remedy`` ends the warning that an encoding was assumed.
    """
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    if known or not raw.isascii():
        try:
            text = raw.decode(known or "utf-8")
        except UnicodeError as error:
            if known:
                line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise DesignError(
                    f"Line {line:,} is not valid {known}. Pass the file's own encoding=, "
                    "or save it again as UTF-8."
                ) from None
            text = _decode_legacy(raw, remedy)
        # Files joined end to end have marks in the middle too.
        raw = text.replace("\ufeff", "").encode()
    raw = raw.rstrip(b"\x00\x1a")
    if b"\x00" in raw:
        line = raw.count(b"\n", 0, raw.index(b"\x00")) + 1
        raise DesignError(
            f"Line {line:,} has a zero byte, so the file is damaged or is not text. If it is a "
            "Stata or R file, give it its usual extension; if it is text, pass encoding=."
        )
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _unmarked_utf16(raw: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte beside each digit and separator."""
    even, odd = raw[0:4096:2], raw[1:4096:2]
    if odd.count(0) > len(odd) / 4 > 4 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 4 > 4 * odd.count(0):
        return "utf-16-be"
    return None


def _decode_legacy(raw: bytes, remedy: str) -> str:
    """Read Western European text with a warning; ask about anything else."""
    if b"\x00" in raw:
        return raw.decode("latin-1")  # not text at all, which the caller reports
    lines = [(n, line) for n, line in enumerate(raw.split(b"\n"), 1) if not line.isascii()]
    accented = b"\n".join(line for _, line in lines)
    western = accented.decode("cp1252", "replace")
    invalid = [n for n, line in lines if line.decode("utf-8", "ignore").encode() != line]
    # One label in two encodings would become two arms or two clusters.
    mixed = len(invalid) < len(lines)
    if not mixed and not _NOT_WESTERN.search(western):
        word = re.findall(r"\w*[^\x00-\x7f]\w*", western[:10_000] + "é")[0]
        text = "The file is not UTF-8 and was read as Western European (cp1252)."
        advice = "Line {line:,} has {word!r}. " + remedy
        _warn(Note("assumed_encoding", text, advice, line=invalid[0], word=word))
        return raw.decode("cp1252")

    from charset_normalizer import from_bytes

    guess = from_bytes(accented[:100_000]).best()
    raise DesignError(
        f"Line {invalid[0]:,} is not UTF-8, and the file does not say what it is. Pass encoding="
        + (f" (it may be {guess.encoding!r})" if guess else "")
        + ", or save it again as UTF-8."
        + (" Other lines are valid UTF-8, so it may mix two encodings." if mixed else "")
    )
