"""Finding the core, time and stoch files of an SMPS instance from the paths that a user gives."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...core import ModelError
from .lines import read_text

# The extensions of the core file, of the time file and of the stoch file, in the order of preference.
EXTENSIONS_BY_FILE = [[".cor", ".core", ".mps"], [".tim", ".time"], [".sto", ".stoch", ".stoc"]]


def locate_files(arguments: Sequence[Any]) -> list[Path]:
    """Return the core, time and stoch files, or a lone MPS file, for `read_smps`'s positional arguments."""
    paths = arguments
    if len(arguments) == 1 and isinstance(arguments[0], (list, tuple)):
        paths = arguments[0]
    if len(paths) not in (1, 3) or not all(isinstance(path, (str, os.PathLike)) for path in paths):
        raise ModelError(
            "read_smps takes one path, or the core, time and stoch files. Pass size= and seed= by name."
        )
    if len(paths) == 3:
        return [Path(path) for path in paths]

    path = Path(paths[0])
    if _without_gz(path).suffix.lower() == ".smps":
        return _files_in_listing(path)
    listing = _find_file(path, extensions=[".smps"])
    if listing is not None:
        return _files_in_listing(listing)
    return _files_with_same_stem(path)


def _files_with_same_stem(path: Path) -> list[Path]:
    """Return the files of the instance for which `path` is one of the files, or their common stem."""
    extension = _without_gz(path).suffix.lower()
    stem = path
    if any(extension in extensions for extensions in EXTENSIONS_BY_FILE):
        stem = _without_gz(path).with_suffix("")

    candidates: list[Path | None] = []
    for extensions in EXTENSIONS_BY_FILE:
        if extension in extensions and path.is_file():
            candidates.append(path)
        else:
            candidates.append(_find_file(stem, extensions))
    if candidates == [path, None, None] and extension == ".mps":
        return [path]

    files = []
    for file, extensions in zip(candidates, EXTENSIONS_BY_FILE, strict=True):
        if file is None:
            raise ModelError(
                f"There is no file {stem}{extensions[0]}. Pass the paths of the core, time and stoch files."
            )
        files.append(file)
    return files


def _files_in_listing(listing: Path) -> list[Path]:
    """Return the three files that a `.smps` file names. Each may have been compressed since."""
    lines = [line.strip() for line in read_text(listing).splitlines()]
    names = [line for line in lines if line and not line.startswith("*")]
    if len(names) != 3:
        raise ModelError(
            f"{listing}, line 1: expected the names of the core, time and stoch files, one per line."
        )

    files = []
    for name in names:
        file = listing.parent / name.replace("\\", "/")
        existing_file = _find_file(file, extensions=[""])
        if existing_file is not None:
            file = existing_file
        files.append(file)
    return files


def _find_file(stem: Path, extensions: Sequence[str]) -> Path | None:
    """Return the first file that has the stem and an extension, in lower or upper case, perhaps with .gz."""
    for extension in extensions:
        for spelling in (extension, extension.upper()):
            for compression in ("", ".gz", ".GZ"):
                file = Path(f"{stem}{spelling}{compression}")
                if file.is_file():
                    return file
    return None


def _without_gz(path: Path) -> Path:
    if path.suffix.lower() == ".gz":
        return path.with_suffix("")
    return path
