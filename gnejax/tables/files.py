"""Write a set of files whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from gnejax.tables.errors import InputError

File = str | os.PathLike[str]


def check_free(directory: Path, names: Iterable[str], force: bool) -> None:
    """Raise unless files of these names may be written."""
    try:
        nearest = next(p for p in (directory, *directory.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: is not a directory.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest}: cannot be written to.")
        for path in (directory / name for name in names):
            if path.is_dir():
                raise InputError(f"{path}: is a directory, so the file cannot be written.")
            if os.path.lexists(path) and not force:
                raise InputError(f"{path}: already exists. Pass --force to replace it.")
    except OSError as error:
        raise _unwritable(directory, error) from None


def write_files(directory: Path, contents: Mapping[str, bytes | None], force: bool) -> list[Path]:
    """Write every file aside, and only then move each into place. None removes a stale file."""
    check_free(directory, contents, force)
    written = {name: content for name, content in contents.items() if content is not None}
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".gnejax-", dir=directory) as aside:
            for name, content in written.items():
                with Path(aside, name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for name in contents:
                if name in written:
                    Path(aside, name).replace(directory / name)
                else:
                    (directory / name).unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(directory, error) from None
    return [directory / name for name in written]


def _unwritable(directory: Path, error: OSError) -> InputError:
    return InputError(f"{error.filename2 or directory}: cannot be written: {error.strerror}.")
