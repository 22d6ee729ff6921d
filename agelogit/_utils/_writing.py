"""Write a file so that it is never left half written."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """In one step, but in place where a new file would lose something: a pipe, a link, an owner."""
    target = Path(path)
    in_place = target.exists() and (not target.is_file() or target.stat().st_nlink > 1)
    if in_place or not _replace(target.resolve(), content):
        target.write_bytes(content)


def _replace(target: Path, content: bytes) -> bool:
    """False, with nothing changed, if the file would lose its owner or group."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    unfinished = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with unfinished.open("xb") as file:
            if target.exists() and not _copy_access(target, unfinished):
                return False
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)
    return True


def _copy_access(source: Path, target: Path) -> bool:
    old, new = source.stat(), target.stat()
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        try:
            os.chown(target, old.st_uid, old.st_gid)
        except OSError:
            return False
    shutil.copystat(source, target)  # the mode, and on Linux any access control list
    return True
