"""Plans as TOML files.

tomli-w is not used to write them: it spreads every list over several lines, and cannot write one
setting with its table inline, as the starter plan and the methods need.
"""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from clusterrct.data.files._encoding import to_utf8
from clusterrct.errors import DesignError


def load(path: Path) -> dict[str, Any]:
    """Read a TOML file as an editor may have saved it."""
    raw = path.read_bytes()
    try:
        text = to_utf8(raw, None, "Save the plan again as UTF-8.").decode()
    except DesignError:
        raise DesignError(
            f"{path.name} is not UTF-8 text. If it is a plan, save it again as UTF-8."
        ) from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise DesignError(f"{path.name} is not valid TOML: {error}. {_hint(text, error)}") from None


def _hint(text: str, error: Exception) -> str:
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("[“”‘’]", line):
        return 'Replace the curly quotes with straight ones (").'
    if line.startswith("```"):
        return "Remove the lines of backticks around the plan."
    if "\xa0" in line:
        return "Replace the no-break spaces in that line with plain ones."
    if "\\" in line:
        return "Write a path with / between its folders, or in single quotes."
    if "overwrite" in str(error):
        return "That setting is given twice."
    return 'Write text in quotes, lists as ["a", "b"], and true and false in lower case.'


def value(given: Any) -> str:
    """Write one value."""
    if isinstance(given, Mapping):
        return "{ " + ", ".join(line(k, v) for k, v in given.items()) + " }"
    if isinstance(given, (list, tuple)):
        return "[" + ", ".join(map(value, given)) + "]"
    if isinstance(given, float):
        return repr(given)
    return json.dumps(given, ensure_ascii=False).replace("\x7f", "\\u007f")


def line(key: Any, given: Any) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", str(key))
    return f"{key if bare else value(str(key))} = {value(given)}"


def dumps(settings: Mapping[str, Any]) -> str:
    """Write a plan, with its domains last as TOML requires."""
    lines = [line(key, given) for key, given in settings.items() if key != "domains"]
    for domain in settings.get("domains", []):
        lines += ["", "[[domains]]", *(line(key, given) for key, given in domain.items())]
    return "\n".join(lines) + "\n"
