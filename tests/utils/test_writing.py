"""A set of files is replaced as a whole, whatever stops the writing and whoever else writes."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from agelogit._utils import PartlyWrittenError, _writing, write_all

NAMES = ["a", "b", "linked", "new"]


@pytest.fixture
def folder(tmp_path):
    """Three earlier files, of which one has a second name and so is overwritten in place."""
    (folder := tmp_path / "results").mkdir()
    for name in NAMES[:3]:
        (folder / name).write_bytes(b"the earlier run")
    os.link(folder / "linked", tmp_path / "link")
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def a_run(folder, content=b"new"):
    return {folder / name: content for name in NAMES}


def fail_at(monkeypatch, owner, name, calls, error):
    original, count = getattr(owner, name), iter(range(1000))

    def failing(*arguments):
        if next(count) in calls:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


def test_all_are_replaced_and_nothing_else_is_left(folder):
    write_all(a_run(folder) | {folder / "b": iter([b"ne", b"w"])})
    assert contents(folder) == dict.fromkeys(NAMES, b"new")
    assert (folder.parent / "link").read_bytes() == b"new"


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("owner", "step", "call"),
    [*((os, "fsync", call) for call in range(4)), *((Path, "replace", call) for call in range(6))],
)
def test_a_failure_at_any_step_leaves_the_earlier_run(
    folder, monkeypatch, owner, step, call, error
):
    before = contents(folder)
    fail_at(monkeypatch, owner, step, [call], error)
    with pytest.raises(type(error)):
        write_all(a_run(folder))
    assert contents(folder) == before


def test_an_outdated_file_goes_only_if_the_rest_is_written(folder, monkeypatch):
    before, run = contents(folder), {folder / "a": b"new", folder / "new": b"new"}
    fail_at(monkeypatch, Path, "replace", [4], OSError(errno.EIO, "I/O error"))
    with pytest.raises(OSError, match="I/O error"):
        write_all(run, lambda: [folder / "a", folder / "b"])
    assert contents(folder) == before
    write_all(run, lambda: [folder / "a", folder / "b"])
    assert contents(folder) == {"a": b"new", "new": b"new", "linked": before["linked"]}


def test_a_disk_that_stays_full_leaves_the_earlier_run(folder, monkeypatch):
    before = contents(folder)
    fail_at(monkeypatch, os, "fsync", range(2, 1000), OSError(errno.ENOSPC, "No space"))
    with pytest.raises(OSError, match="No space"):
        write_all(a_run(folder))
    assert contents(folder) == before


def test_it_says_so_if_the_earlier_run_cannot_be_put_back(folder, monkeypatch):
    fail_at(monkeypatch, Path, "replace", range(4, 1000), OSError(errno.EIO, "I/O error"))
    with pytest.raises(PartlyWrittenError, match=r"a \(I/O error\), .*b \(I/O error\) could not"):
        write_all(a_run(folder))


def test_runs_at_the_same_time_never_mix(folder, monkeypatch):
    replace, mixed = Path.replace, []

    def watched(source, target):
        replace(source, target)
        paths = [folder / name for name in ("a", "b", "new")]
        mixed.append(len({path.read_bytes() for path in paths if path.exists()}) > 1)

    monkeypatch.setattr(Path, "replace", watched)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_all, [a_run(folder, b"run %d" % at) for at in range(12)]))
    assert not any(mixed)
    assert sorted(contents(folder)) == NAMES
    assert len(set(contents(folder).values())) == 1


def test_the_lock_of_a_killed_run_is_taken_over(folder, monkeypatch):
    (folder / _writing._LOCK).touch()
    monkeypatch.setattr(_writing, "_SECONDS_UNTIL_ABANDONED", 0.05)
    write_all(a_run(folder))
    assert contents(folder) == dict.fromkeys(NAMES, b"new")
