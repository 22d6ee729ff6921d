"""Write files so that none is left half written, and none is left beside those of another run."""

import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

Content = bytes | Iterable[bytes]  # whole, or in blocks
_LOCK = ".agelogit.lock"
_SECONDS_UNTIL_ABANDONED = 30.0  # writing a run's results takes well under one


class PartlyWrittenError(OSError):
    """Writing failed, and so did putting the earlier files back."""


def write_whole(path: str | os.PathLike[str], content: Content) -> None:
    write_all({Path(path): content})


def write_all(
    contents: Mapping[Path, Content], earlier: Callable[[], Iterable[Path]] = tuple
) -> None:
    """Write all under other names, then rename all. After any failure the earlier files are back.

    Where a new file would lose something (a pipe, a hard link, an owner), the old is overwritten.
    `earlier` lists the files of the run that is being replaced, of which none is then left.
    """
    for path in contents:
        if not (folder := path.resolve().parent).is_dir():
            raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    are_several = len(contents) > 1
    with ExitStack() as leftovers:
        if are_several:
            common = os.path.commonpath([path.absolute() for path in contents])
            leftovers.enter_context(_locked(Path(common)))
        changes = [_prepared(path, content, leftovers) for path, content in contents.items()]
        changes += [_Renaming(path, None) for path in earlier() if path not in contents]
        try:
            # All the old go before any new comes, so not even a power cut mixes two runs.
            for change in changes if are_several else ():
                change.withdraw()
            for change in changes:
                change.publish()
        except BaseException:
            _undo(changes)
            raise
        for change in changes:
            change.finish()


class _Change:
    """Content for a pipe or a device, where nothing can be prepared or taken back."""

    def __init__(self, target: Path, content: Content = b"") -> None:
        self.target, self._content = target, content

    def withdraw(self) -> None:
        """Put the earlier file aside."""

    def publish(self) -> None:
        with self.target.open("wb") as file:
            _write(file, self._content)

    def undo(self) -> None:
        """Bring the earlier file back, however far the steps above came."""

    def finish(self) -> None:
        """Drop the earlier file."""


class _Renaming(_Change):
    """Without a `new` file, the old is just removed."""

    def __init__(self, target: Path, new: Path | None) -> None:
        super().__init__(target)
        self._new, self._old, self._is_withdrawn = new, _name_beside(target), False

    def withdraw(self) -> None:
        with suppress(FileNotFoundError):
            self.target.replace(self._old)
        self._is_withdrawn = True

    def publish(self) -> None:
        if self._new is not None:
            self._new.replace(self.target)

    def undo(self) -> None:
        if self._old.exists():
            self._old.replace(self.target)
        elif self._is_withdrawn:
            self.target.unlink(missing_ok=True)

    def finish(self) -> None:
        with suppress(OSError):  # the results are in place
            self._old.unlink()


class _Overwriting(_Change):
    def __init__(self, target: Path, new: IO[bytes], old: IO[bytes]) -> None:
        super().__init__(target)
        self._new, self._old, self._is_begun = new, old, False

    def publish(self) -> None:
        self._overwrite(self._new)

    def undo(self) -> None:
        if self._is_begun:
            self._overwrite(self._old)

    def _overwrite(self, source: IO[bytes]) -> None:
        source.seek(0)
        with self.target.open("r+b") as file:  # not emptied first, so the old still has its room
            self._is_begun = True
            shutil.copyfileobj(source, file)
            file.truncate()
            os.fsync(file.fileno())


def _prepared(path: Path, content: Content, leftovers: ExitStack) -> _Change:
    """The content on the disk, with nothing changed yet at `path`."""
    if path.exists() and not path.is_file():
        return _Change(path, content)
    target = path.resolve()
    if not target.exists() or target.stat().st_nlink == 1:
        leftovers.callback((unfinished := _name_beside(target)).unlink, missing_ok=True)
        with unfinished.open("xb") as file:
            if not target.exists() or _copy_access(target, unfinished):
                _write(file, content)
                os.fsync(file.fileno())
                return _Renaming(target, unfinished)
    new, old = (leftovers.enter_context(tempfile.TemporaryFile()) for _ in range(2))  # noqa: SIM115
    _write(new, content)
    with target.open("rb") as file:
        shutil.copyfileobj(file, old)
    old.flush()
    return _Overwriting(target, new, old)


def _write(file: IO[bytes], content: Content) -> None:
    file.writelines([content] if isinstance(content, bytes) else content)
    file.flush()


def _undo(changes: list[_Change]) -> None:
    failed = []
    for change in changes:
        try:
            change.undo()
        except OSError as error:
            failed.append(f"{change.target} ({error.strerror})")
    if failed:
        raise PartlyWrittenError(
            f"Writing stopped half way, and the earlier {', '.join(failed)} could not be put back. "
            "Do not use these files, and write them again."
        )


def _name_beside(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.tmp")


def _copy_access(source: Path, target: Path) -> bool:
    """False if the new file cannot have the owner and the group."""
    old, new = source.stat(), target.stat()
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        try:
            os.chown(target, old.st_uid, old.st_gid)
        except OSError:
            return False
    shutil.copystat(source, target)  # the mode, and on Linux any access control list
    return True


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One writer at a time. A file is the one lock that Windows and network drives also honour."""
    lock, holder, since = folder / _LOCK, None, 0.0
    while True:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            with suppress(FileNotFoundError):
                if (made := lock.lstat().st_mtime_ns) != holder:
                    holder, since = made, time.monotonic()
                elif time.monotonic() - since > _SECONDS_UNTIL_ABANDONED:  # its run was killed
                    lock.unlink()
            time.sleep(0.02)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)
