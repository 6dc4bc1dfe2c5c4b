"""Writing files: whole or not at all, on a network file system too, and never over a user's own."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from simstudy.errors import StoreError

TEMPORARY_PREFIX = ".writing-"
FIGURE_MARK = "Drawn by simstudy"  # in every PNG, so that a command can tell its own figures from a user's


@contextmanager
def atomic_write(path: Path, move: Callable[[Path, Path], None] = os.replace) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the place of `path` when the block ends.

    The temporary name keeps the suffix, from which matplotlib and others take the format. If the block
    fails, `path` is as it was; a full disk or another fault of the file system is a `StoreError`.
    """
    temporary = _temporary_beside(path)
    try:
        yield temporary
        move(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with Unix line ends, atomically."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(text.encode())


def make_folder(folder: Path) -> None:
    """Create the folder if need be, and find out now, before any work, whether it can be written to."""
    probe = _temporary_beside(folder / "probe")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except (FileExistsError, NotADirectoryError) as error:
        raise StoreError(f"Cannot write to the folder {folder}: a file is in the way.") from error
    except OSError as error:
        raise StoreError(f"Cannot write to the folder {folder}: {_cause(error)}.") from error


def existing(folder: Path, patterns: Iterable[str]) -> list[Path]:
    """The folder's files that match the patterns. An unreadable folder fails later, when it is written to."""
    with suppress(OSError):
        return [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    return []


def check_overwriting(
    targets: Iterable[Path],
    is_ours: Callable[[Path], bool],
    setting: str = "`out`",
    inputs: Iterable[Path] = (),
) -> None:
    """Refuse to replace a user's file. Every command calls this before it does any work.

    A target may be written if it is absent or empty, or if `is_ours` recognises it as the output of an
    earlier command of the same kind. None of the `inputs` may ever be. `setting` is what chose the targets.
    """
    sources = [path for path in inputs if os.path.exists(path)]
    for path in filter(os.path.exists, targets):
        try:
            if any(map(path.samefile, sources)):
                raise StoreError(
                    f"{path} is the data file, and would be overwritten. Choose another {setting}."
                )
            if not path.is_file() or (path.stat().st_size > 0 and not is_ours(path)):
                raise StoreError(
                    f"{path} is in the way: it is not from an earlier run of this command, "
                    f"and would be overwritten. Choose another {setting}."
                )
        except OSError as error:
            raise cannot_write(path, error) from error


def has_mark(path: Path, mark: str) -> bool:
    """Whether this text is near the top of the file, which is how a command recognises its own output."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return mark.encode() in file.read(2000)


def digest(content: Any, length: int = 16) -> str:
    """A short hash of JSON content, to name a file after it or to notice that it has changed."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:length]


def _temporary_beside(path: Path) -> Path:
    """A name in the same folder that no other process, on any machine, will choose."""
    return path.with_name(f"{TEMPORARY_PREFIX}{uuid.uuid4().hex[:16]}{path.suffix}")


def cannot_write(path: Path, error: OSError) -> StoreError:
    return StoreError(f"Cannot write {path}: {_cause(error)}.")


def _cause(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else str(error)
