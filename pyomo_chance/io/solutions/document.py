"""The JSON document of a solution file, which is written atomically and checked in full before it is used."""

import hashlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...core import ModelError

# The value of the key "format", which identifies a solution file.
FORMAT = "pyomo_chance solution"

# The version of the format that is written. Every later release must read each earlier version.
VERSION = 1


def write_document(path: Path, content: dict[str, Any]) -> None:
    """Write a solution file with this content and its checksum.

    The text goes to a temporary file, which then replaces the target. So whenever the process or the machine
    stops, the target is either complete or as it was before.
    """
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "content": content}
    text = json.dumps(document)
    path = path.resolve()
    temporary_path = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with temporary_path.open("x", encoding="ascii") as stream:
            stream.write(text + "\n")
            stream.flush()
            os.fsync(stream.fileno())
        if path.is_file():
            shutil.copymode(path, temporary_path)
        temporary_path.replace(path)
    except OSError as error:
        raise ModelError(f"'{path}' cannot be written: {error.strerror}. Choose another path.") from error
    finally:
        with suppress(OSError):
            temporary_path.unlink()


def read_document(path: Path) -> dict[str, Any]:
    """Return the content of a solution file, after checking its format, version, schema and checksum."""
    document = _parse_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelError(
            f"'{path}' is damaged, or is not a solution file. Pass one that save_solution has written."
        )
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ModelError(
            f"'{path}' has format version {version}, but this release reads {VERSION}. Upgrade pyomo_chance."
        )
    content: Any = document.get("content")
    if version != VERSION or not _matches(content, CONTENT_SCHEMA):
        raise damaged_file_error(path, "some of its entries are missing or of the wrong kind")
    if document.get("sha256") != _checksum(content):
        raise damaged_file_error(path, "its content does not match its checksum")
    return dict(content)


def damaged_file_error(path: Path, cause: str) -> ModelError:
    """Return the error for a solution file that is not as it was written."""
    return ModelError(f"'{path}' is damaged: {cause}. Save it again, or restore it from a copy.")


def wrong_model_error(path: Path, cause: str) -> ModelError:
    """Return the error for an intact solution file that does not fit the model."""
    return ModelError(
        f"'{path}' belongs to another model: {cause}. Load it into the model that it was saved from."
    )


def _parse_json(path: Path) -> Any:
    """Return the JSON value in a file, or None if the file is neither JSON nor a damaged solution file."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"'{path}' cannot be read: {error.strerror}. Check the path.") from error
    try:
        return json.loads(data)
    except (ValueError, RecursionError):
        if _starts_like_solution_file(data):
            raise damaged_file_error(path, "it is cut short, or no longer valid JSON") from None
        return None


def _starts_like_solution_file(data: bytes) -> bool:
    """Whether bytes start as a solution file does, which may have been cut short at any point."""
    if FORMAT.encode() in data[:100] or not data.strip():
        return True
    opening = b'{"format": "pyomo_chance'
    return opening.startswith(data[: len(opening)])


def _checksum(content: Any) -> str:
    canonical_text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical_text.encode()).hexdigest()


def _matches(value: Any, schema: Any) -> bool:
    """Whether a JSON value matches a schema.

    A schema is a predicate, a list with the one schema of all items, or a dict with the schema of each
    required entry.
    """
    if isinstance(schema, list):
        return isinstance(value, list) and all(_matches(item, schema[0]) for item in value)
    if isinstance(schema, dict):
        if not isinstance(value, dict):
            return False
        return all(key in value and _matches(value[key], schema[key]) for key in schema)
    return bool(schema(value))


def _is_number(value: Any) -> bool:
    """Whether a value is a finite float, or an integer that converts to one. A bool is neither."""
    if type(value) is float:
        return math.isfinite(value)
    return type(value) is int and abs(value) < 2**1000


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_bool(value: Any) -> bool:
    return isinstance(value, bool)


def _or_null(schema: Any) -> Callable[[Any], bool]:
    """Return a schema that also allows null."""
    return lambda value: value is None or _matches(value, schema)


def _dict_of(schema: Any) -> Callable[[Any], bool]:
    """Return the schema of a dict with any keys, whose values all match `schema`."""
    return lambda value: isinstance(value, dict) and _matches(list(value.values()), [schema])


# The schema of a document's "content", and those of its parts.
CUT_SCHEMA = {
    "node": _is_count,
    "value": _is_number,
    "slopes": [_is_number],
    "point": [_is_number],
    "feasibility": _is_bool,
}
STAGE_SCHEMA = {"states": [_is_text], "nodes": _is_count, "cuts": [CUT_SCHEMA]}
POLICY_SCHEMA = {"data": _is_text, "first": _or_null(_dict_of(_is_number)), "stages": [STAGE_SCHEMA]}
CONTENT_SCHEMA = {
    "values": _dict_of(_or_null(_is_number)),
    "recourse": [_is_text],
    "policy": _or_null(POLICY_SCHEMA),
}
