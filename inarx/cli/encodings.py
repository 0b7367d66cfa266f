"""The text of a file, in whatever encoding it was saved."""

import codecs
import re

from inarx.cli.messages import note

# UTF-32's marks come first, since the little-endian one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The number of bytes from which an encoding is guessed.
_SAMPLE = 200_000
_NOT_TEXT = "is not a text file. Save it as CSV, xlsx or Parquet."


def decode(content: bytes, name: str, encoding: str | None) -> str:
    """The text, with "\\n" at the end of each line and without byte-order marks."""
    encoding = encoding or _marked_encoding(content) or _guess_encoding(content, name)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no encoding named {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} of {name} is not in {encoding}. Name the encoding with --encoding.") from None
    # Old DOS programs end a file with Ctrl-Z, and some editors pad it with zero bytes.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{name} {_NOT_TEXT}")
    return re.sub("\r\r?\n?", "\n", text) if "\r" in text else text


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every second byte of digits and Latin letters is zero.
    for encoding, high_bytes in (("utf-16-le", content[1:400:2]), ("utf-16-be", content[0:400:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _guess_encoding(content: bytes, name: str) -> str:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    if b"\0" in content[:_SAMPLE]:
        raise ValueError(f"{name} {_NOT_TEXT}")
    encoding = "cp1252"
    # Western languages have an accent here and there. Whole words of such bytes belong to another script.
    if re.search(rb"[\x80-\xff]{3}", content):
        from charset_normalizer import from_bytes

        lines = re.findall(rb"(?m)^[^\n\x80-\xff]*[\x80-\xff].*", content)
        if best := from_bytes(b"\n".join(lines)[:_SAMPLE]).best():
            encoding = best.encoding
    note(f"{name} is not UTF-8, and was read as {encoding}. If its names look wrong, pass --encoding.")
    return encoding
