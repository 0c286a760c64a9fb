"""Replace a file, or some files of a folder, so that a failure leaves what was there."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from pybilevel.errors import CaseError, Fault

#: Holds a folder's old files during the moment in which the new ones are moved in.
_PREVIOUS = ".pybilevel-previous"


def _spare_name(folder: Path, suffix: str = "") -> Path:
    return folder / f".pybilevel-{secrets.token_hex(6)}{suffix}"


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def check_writable(path: Path, *, folder: bool) -> None:
    """Refuse a place that holds the wrong kind of thing, or that cannot be made."""
    if path.exists() and not (path.is_dir() if folder else path.is_file()):
        cause = f"it exists and is not {'a folder' if folder else 'an ordinary file'}"
        raise CaseError(Fault(cause, str(path)))
    place = path.resolve()
    nearest = next(above for above in [place, *place.parents][not folder :] if above.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise CaseError(Fault(f"{nearest} is not a folder that can be written to", str(path)))


@contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary name; what is written there becomes `path` if the block succeeds."""
    check_writable(Path(path), folder=False)
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = _spare_name(target.parent, target.suffix)
    try:
        yield temporary
        _flush(temporary)
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path, replaceable: Collection[Path]) -> Iterator[Path]:
    """Yield an empty folder whose files then take the place of `replaceable`, relative to `path`.

    No other file is touched, and a new file that would overwrite one is refused.
    """
    check_writable(path, folder=True)
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    stage = _spare_name(target if target.exists() else target.parent)
    stage.mkdir()
    try:
        yield stage
        if target.exists():
            _swap(stage, target, replaceable)
        else:
            stage.rename(target)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path, target: Path, replaceable: Collection[Path]) -> None:
    check_complete(target)
    new = sorted(file.relative_to(stage) for file in stage.rglob("*") if file.is_file())
    ours = [target / name for name in replaceable if (target / name).is_file()]
    for file in (target / name for name in new):
        if file.exists() and not any(map(file.samefile, ours)):
            raise CaseError(Fault("writing here would overwrite this unrelated file", str(file)))
    previous = target / _PREVIOUS
    moves = [(file, previous / file.relative_to(target)) for file in ours]
    moves += [(stage / name, target / name) for name in new]
    previous.mkdir()
    begun = []
    try:
        for source, destination in moves:
            begun.append((source, destination))
            destination.parent.mkdir(parents=True, exist_ok=True)
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(begun):
            if not source.exists():
                destination.replace(source)
        shutil.rmtree(previous)
        raise
    shutil.rmtree(previous)


def check_complete(folder: Path) -> None:
    """Refuse a folder whose writer was killed between two files."""
    if (folder / _PREVIOUS).exists():
        cause = (
            f"writing it was cut short; move the old files back from {_PREVIOUS} and delete that"
        )
        raise CaseError(Fault(cause, str(folder)))
