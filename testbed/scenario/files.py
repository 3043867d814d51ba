"""Scenarios as TOML text, on disk and bundled."""

import logging
import os
import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomli_w

from testbed.errors import InputError, ScenarioError, suggest
from testbed.tables.source import decode_text

_log = logging.getLogger(__name__)

MAX_FILE_BYTES = 32 * 2**20
MAX_NESTING = 8


def bundled() -> dict[str, Path]:
    """The examples that come with the package, by name."""
    return {path.stem: path for path in sorted(Path(str(files("testbed.bundled"))).glob("*.toml"))}


def locate(source: str | os.PathLike[str]) -> Path:
    """A file of that name wins over a bundled example."""
    path, examples = Path(source), bundled()
    if os.path.exists(path) and not path.is_dir():  # noqa: PTH110 (Path.exists raises on a name too long)
        return path
    if str(source) in examples:
        return examples[str(source)]
    raise ScenarioError(
        f"{source}: there is no such scenario file. Check the path, or name a bundled example. "
        + suggest(str(source), examples)
    )


def read(path: Path) -> dict[str, Any]:
    """The file's tables, with the paths in them made absolute."""
    text = _text(path)
    try:
        tables: dict[str, Any] = _anchor(tomllib.loads(text), path.parent, 0)
    except RecursionError:
        raise ScenarioError(f"{path}: it is nested more than {MAX_NESTING} deep. Flatten it.") from None
    except ValueError as error:
        # Quoting the line shows up what an editor hides, such as a no-break space.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise ScenarioError(
            f"{path}: not valid TOML: {error}: {line[:100]!r}. Correct that line, in a file saved as UTF-8."
        ) from None
    return tables


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
        if len(raw) <= MAX_FILE_BYTES:
            text = decode_text(raw, str(path))
            if b"\0" not in raw and raw.decode(errors="ignore").encode() != raw:
                _log.warning(
                    "%s is not UTF-8, so it was read as cp1252. If names look wrong, save it as UTF-8.", path
                )
            return text
    except OSError as error:
        raise ScenarioError(f"{path}: cannot read it ({error.strerror}). Check its permissions.") from None
    except InputError as error:
        raise ScenarioError(str(error)) from None
    raise ScenarioError(
        f"{path}: it is over {MAX_FILE_BYTES >> 20} MB. "
        "Move long lists to a table: { file = ..., column = ... }."
    )


def _anchor(value: Any, folder: Path, depth: int) -> Any:
    if depth > MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        return [_anchor(item, folder, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    table = {key: _anchor(item, folder, depth + 1) for key, item in value.items()}
    if isinstance(table.get("file"), str):
        table["file"] = folder / table["file"]
    return table


def to_toml(tables: Mapping[str, Any], comment: str = "") -> str:
    """TOML as a person would write it: top-level tables as sections, and everything in them inline."""
    blocks = ["\n".join(f"# {_printable(line)}".rstrip() for line in comment.splitlines())]
    blocks.append(_lines({key: v for key, v in tables.items() if not isinstance(v, dict | list | tuple)}))
    for key, value in tables.items():
        if isinstance(value, dict):
            blocks.append(f"[{key}]\n{_lines(value)}")
        elif isinstance(value, list | tuple):
            blocks.extend(f"[[{key}]]\n{_lines(entry)}" for entry in value)
    return "\n\n".join(block.rstrip() for block in blocks if block) + "\n"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _lines(table: Mapping[str, Any]) -> str:
    return "\n".join(_pair(key, value) for key, value in table.items())


def _pair(key: str, value: Any) -> str:
    return f"{tomli_w.dumps({key: 0}).removesuffix(' = 0' + chr(10))} = {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pair(key, item) for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    if not isinstance(value, str | int):  # a law defined in Python, which only a report shows
        value = repr(value)
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
