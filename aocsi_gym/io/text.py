"""Decoding text files, whatever their encoding and line ends."""

import codecs
import re
import warnings

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("aocsi-windows-1252", _as_windows_1252)


def detect_encoding(data: bytes) -> str | None:
    """Return the encoding of `data`, or None if it cannot be detected.

    A byte-order mark decides. Without one, it is UTF-16 if many bytes are zero, or else UTF-8 if
    the bytes are valid as that.
    """
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    head = data[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(
    data: bytes, encoding: str | None = None, *, name: object = "a file", warn: bool = True
) -> str:
    """Return the text of a file with `\\n` line ends, or raise `UnicodeError` if it is not text.

    If no encoding is given or detected, bytes that are not UTF-8 are read as Windows-1252. Code
    pages agree on digits and separators, so a wrong guess can only misspell a name. If `warn` is
    set, a `UnicodeWarning` then says so, and calls the file `name`.
    """
    encoding = encoding or detect_encoding(data)
    text = data.decode(encoding) if encoding else data.decode("utf-8", "aocsi-windows-1252")
    if "\0" in text:
        raise UnicodeError("it holds binary data")
    # The look-behind tries each run of \r once, which keeps the time linear.
    text = re.sub("\r(?<!\r\r)\r*\n", "\n", text.lstrip("\ufeff")).replace("\r", "\n")
    if warn and not encoding:
        line = next((line.strip() for line in text.split("\n") if not line.isascii()), "")
        warnings.warn(
            f"{name} is not UTF-8, and is read as Windows-1252, which gives {line!r:.80}. "
            "If that is garbled, save the file as UTF-8.",
            UnicodeWarning,
            stacklevel=2,
        )
    return text
