"""TOML configuration files, as editors and web pages leave them."""

import re
import tomllib
import unicodedata
from typing import Any

from jaxepi.errors import InputError
from jaxepi.tables.files.decoding import to_utf8
from jaxepi.tables.files.sources import fetch

_STRING_OR_COMMENT = r'"""[\s\S]*?"""|' + r"'''[\s\S]*?'''|" + r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*"""
_CURLY_STRING = "[\u201c\u201e]([^\u201c\u201d\n]*)[\u201d\u201c]"
_HINTS = (
    (r"=\s*-?[\d.]+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r'"[^"]*\\', "Write paths with / or in 'single quotes': a backslash in double quotes is an escape."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*\d+[./]\d+[./]\d+", "Write dates as 2020-03-31."),
    (r"=\s*(#|$)", "The value is missing."),
    (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
    (r"=\s*[^\W\d]", 'Put text in "quotes".'),
)


def read_config(path: Any) -> dict[str, Any]:
    """The content of a TOML file in any common encoding."""
    fetched = fetch(path)[0]
    name = fetched.record.name
    content, _ = to_utf8(fetched.content, name, "Save it as UTF-8")
    text = unicodedata.normalize("NFC", re.sub(r"\r\n?", "\n", content.decode()))
    text = re.sub(r"\A\s*```\w*(?=\n)|```\s*\Z", "", text)
    # Outside strings, odd spaces and curly quotes can only have come from a web page or a word processor.
    text = re.sub(f"({_STRING_OR_COMMENT})|{_CURLY_STRING}|[\xa0\u202f\u2009\u200b\u3000]", _mended, text)
    try:
        config = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        raise InputError(
            f"{name} is not valid TOML: {error}: `{line.strip()[:80]}`. {hint}".strip()
        ) from None
    if not config:
        raise InputError(f"{name} is empty: it has no settings.")
    return config


def _mended(match: re.Match[str]) -> str:
    return match[1] or (" " if match[2] is None else f'"{match[2]}"')
