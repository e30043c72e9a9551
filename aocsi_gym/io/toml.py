"""Parsing hand-written TOML, with error messages that suggest a correction."""

import re
import tomllib
from typing import Any

_TOO_DEEP = "it is nested far too deeply"
_LONG_KEY = re.compile(r"""^[ \t\[]*(?:[\w"'-]+[ \t]*\.[ \t]*){32}""", re.MULTILINE)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LOOSE_NUMBER = re.compile(rf"(?<![\w.])({_NUMBER})(?:\s*(%)|\s*/\s*({_NUMBER}))?(?![\w.])")
# In East Asian code pages, the second byte of a character can be that of a backslash.
_SPLIT_CHARACTER = re.compile(r"[^\x00-\x7f]\\")
_MAX_QUOTED = 120  # characters of a line


def parse_toml(text: str) -> dict[str, Any]:
    """Return the parsed text, or raise a `ValueError` that quotes the line and may correct it."""
    if _LONG_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    try:
        content = tomllib.loads(text)
        repr(content)  # error messages quote the content, so this must not overflow either
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        lines, found = text.split("\n"), re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1].strip() if found else text.strip().rpartition("\n")[2]
        if _SPLIT_CHARACTER.search(line):
            raise ValueError(
                f"this line seems to be in an encoding such as Shift JIS, GBK or Big5, so save the "
                f"file as UTF-8. If it is that already, write \\ as \\\\: {line:.{_MAX_QUOTED}}"
            ) from None
        message = f"not valid TOML: {error}: {line:.{_MAX_QUOTED}}"
        raise ValueError(". ".join(filter(None, [message, how_to_write(line)]))) from None
    return content


def how_to_write(line: str) -> str:
    """Return advice on writing in TOML a line's paper- or MATLAB-style numbers; empty if none."""
    key, equals, value = line[: 4 * _MAX_QUOTED].partition("#")[0].rpartition("=")
    plain = _LOOSE_NUMBER.sub(_as_decimal, value.strip().replace("−", "-"))
    if re.fullmatch(r"-?\d+,\d+", plain):
        plain = plain.replace(",", ".")
    elif re.fullmatch(r"[-+\d.eE\s,;\[\]]+", plain) and re.search(r";|\d\s+[-+]?\d", plain):
        rows = [re.findall(r"[^\s,\[\]]+", row) for row in re.split(r";|\]\s*,?\s*\[", plain)]
        lists = ", ".join(f"[{', '.join(row)}]" for row in rows if row)
        if plain.count("[") != plain.count("]") or not plain.startswith("["):
            return "Write a matrix as [[0.9, 0.1], [0.2, 0.8]], with commas and a list for each row"
        plain = f"[{lists}]" if "], [" in lists else lists
    return "" if plain == value.strip() else f"Write {key}{equals}{' ' * bool(equals)}{plain}"


def _as_decimal(found: re.Match[str]) -> str:
    number, percent, divisor = found.groups()
    if not (percent or divisor or re.search(r"^\.|\.(?!\d)", number)):
        return number
    divided_by = 100 if percent else float(divisor or 1)
    return repr(float(f"{float(number) / divided_by:.6g}")) if divided_by else found[0]
