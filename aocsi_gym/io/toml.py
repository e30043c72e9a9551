"""Reading TOML that people have typed."""

import re
import tomllib
from typing import Any

_TOO_DEEP = "it is nested far too deeply"
_LONG_KEY = re.compile(r"""^[ \t\[]*(?:[\w"'-]+[ \t]*\.[ \t]*){32}""", re.MULTILINE)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LOOSE_NUMBER = re.compile(rf"(?<![\w.])({_NUMBER})(?:\s*(%)|\s*/\s*({_NUMBER}))?(?![\w.])")
_SHOWN = 120  # characters of a line


def parse_toml(text: str) -> dict[str, Any]:
    """The file's content, or a `ValueError` with the line and, if we can tell, what to write."""
    if _LONG_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    try:
        content = tomllib.loads(text)
        repr(content)  # as messages will
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        lines, found = text.split("\n"), re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1].strip() if found else text.strip().rpartition("\n")[2]
        said = f"not valid TOML: {error}: {line:.{_SHOWN}}"
        raise ValueError(". ".join(filter(None, [said, how_to_write(line)]))) from None
    return content


def how_to_write(line: str) -> str:
    """Advice for numbers or a matrix that are spelt as in a paper or in MATLAB; else nothing."""
    key, equals, value = line[: 4 * _SHOWN].partition("#")[0].rpartition("=")
    plain = _LOOSE_NUMBER.sub(_decimal, value.strip().replace("−", "-"))
    if re.fullmatch(r"-?\d+,\d+", plain):
        plain = plain.replace(",", ".")
    elif re.fullmatch(r"[-+\d.eE\s,;\[\]]+", plain) and re.search(r";|\d\s+[-+]?\d", plain):
        rows = [re.findall(r"[^\s,\[\]]+", row) for row in re.split(r";|\]\s*,?\s*\[", plain)]
        spelt = ", ".join(f"[{', '.join(row)}]" for row in rows if row)
        if plain.count("[") != plain.count("]") or not plain.startswith("["):
            return "Write a matrix as [[0.9, 0.1], [0.2, 0.8]], with commas and a list for each row"
        plain = f"[{spelt}]" if "], [" in spelt else spelt
    return "" if plain == value.strip() else f"Write {key}{equals}{' ' * bool(equals)}{plain}"


def _decimal(found: re.Match[str]) -> str:
    number, percent, divisor = found.groups()
    if not (percent or divisor or re.search(r"^\.|\.(?!\d)", number)):
        return number
    divided_by = 100 if percent else float(divisor or 1)
    return repr(float(f"{float(number) / divided_by:.6g}")) if divided_by else found[0]
