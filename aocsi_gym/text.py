"""Decoding text files as people save them."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file, with `\\n` line ends.

    Without `encoding`: what a byte-order mark says, else UTF-16 if every other byte is zero,
    else UTF-8, else Windows-1252. Windows code pages agree on digits and separators, so a wrong
    guess can only misspell a name. Raises `UnicodeError` if the bytes are not text.
    """
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise UnicodeError("it holds binary data")
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff"))
