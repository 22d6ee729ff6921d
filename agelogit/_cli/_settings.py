"""The settings file, in TOML: read one for `--config`, and write the one that repeats a run."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from agelogit import __version__
from agelogit._cli import _limits
from agelogit._cli._streams import InputError

SETTINGS_FILE = "analysis.toml"
LABELS = "labels"
_RECORD = "written"  # a table about the run that wrote the file; it sets nothing
# The fields of `report.Labels`, each with the number of tables that hold its values.
_LABEL_DEPTHS = {"event": 0, "competing": 0, "time_unit": 0, "columns": 1, "levels": 2, "per": 1}
_LONGEST_INLINE = 20  # a list of longer items has a line for each
_HEADING = f"""\
# `agelogit fit --config {SETTINGS_FILE}` repeats this analysis. Paths start from this folder.
# The next run into this folder replaces the file, so edit a copy.
"""


def read_settings(path: Path, keys: Iterable[str]) -> dict[str, Any]:
    """The file's settings, of which each is one of `keys`."""
    settings, keys = _parsed(path), list(keys)
    settings.pop(_RECORD, None)
    for key in settings:
        if key in _LABEL_DEPTHS and key not in keys and LABELS in keys:
            raise InputError(f"In {path}, {key!r} belongs below the line [{LABELS}]. Move it.")
        if key not in keys:
            advice = _nearest(key, keys) or "The settings are the flags of --help, with _ for -."
            raise InputError(f"In {path}, {key!r} is not a setting of this command. {advice}")
    _check_labels(settings.get(LABELS, {}), path, keys)
    return settings


def _parsed(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_limits.SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check --config.") from None
    try:
        if len(content) > _limits.SETTINGS_BYTES:
            raise ValueError(f"it has more than {_limits.SETTINGS_BYTES:,} bytes")
        is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))  # as Windows PowerShell writes
        return tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8. Save the settings in it.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not a settings file in TOML: {error}. Write lines such as ages = "25,30", '
            "with quotes around any text, and single ones if it has a backslash."
        ) from None


def _nearest(key: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(key.lower().replace("-", "_"), list(known), n=1)
    return f"The nearest is {near[0]!r}." if near else ""


def _check_labels(labels: Any, path: Path, keys: list[str]) -> None:
    """Only the slips that come from TOML. `Labels` checks the values."""
    if not isinstance(labels, dict):
        raise InputError(f"In {path}, {LABELS} must be a table. Begin it with the line [{LABELS}].")
    for key, value in labels.items():
        if key in keys and key not in _LABEL_DEPTHS:
            raise InputError(f"In {path}, {key!r} belongs above the line [{LABELS}]. Move it.")
        if key not in _LABEL_DEPTHS:
            advice = _nearest(key, _LABEL_DEPTHS) or f"It takes {', '.join(_LABEL_DEPTHS)}."
            raise InputError(f"In {path}, {key!r} is not a setting of [{LABELS}]. {advice}")
        for names in _paths(value):
            if 0 < _LABEL_DEPTHS[key] < len(names):
                raise InputError(
                    f"In {path}, [{LABELS}.{key}] has {'.'.join(names)}, where each dot begins a "
                    'table. Put quotes around a name that has a dot, as in "alk.phos".'
                )


def _paths(value: Any) -> Iterator[tuple[str, ...]]:
    """The keys that lead to each value in nested tables."""
    waiting: list[tuple[tuple[str, ...], Any]] = [((), value)]
    while waiting:
        names, value = waiting.pop()
        if isinstance(value, dict):
            waiting += [((*names, name), inner) for name, inner in value.items()]
        else:
            yield names


def as_toml(settings: Mapping[str, Any], folder: Path, files: Iterable[str]) -> bytes:
    """For a run that writes these files into this folder."""
    plain = {
        key: _seen_from(folder, value) if isinstance(value, Path) else value
        for key, value in settings.items()
    }
    plain |= {"output": ".", _RECORD: {"version": __version__, "files": list(files)}}
    return (_HEADING + "".join(f"{line}\n" for line in _table(plain))).encode()


def files_written_with(path: Path) -> list[str]:
    """Those of the run that wrote this settings file. Empty if it is a person's own or absent."""
    try:
        return list(map(str, _parsed(path)[_RECORD]["files"])) if path.is_file() else []
    except (InputError, KeyError, TypeError):
        return []


def _seen_from(folder: Path, path: Path) -> str:
    """Relative if it was given so, so that a project can be moved."""
    if not path.is_absolute():
        path = path.parent.resolve() / path.name
        if path.anchor == folder.resolve().anchor:  # Windows has no way from drive to drive
            path = Path(os.path.relpath(path, folder.resolve()))
    return path.as_posix()


def _table(table: Mapping[str, Any], names: tuple[str, ...] = ()) -> Iterator[str]:
    values = {key: value for key, value in table.items() if not isinstance(value, Mapping)}
    if names and values:
        yield f"\n[{'.'.join(map(_key, names))}]"
    yield from (f"{_key(key)} = {_value(value)}" for key, value in values.items())
    for key, inner in table.items():
        if key not in values:
            yield from _table(inner, (*names, key))


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, list):
        items = list(map(_value, value))
        if max(map(len, items), default=0) > _LONGEST_INLINE:
            return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, str):
        # JSON's escapes are TOML's too, but JSON leaves DEL as it is. A path need not be text.
        text = value.encode(errors="backslashreplace").decode()
        return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
    return json.dumps(value).removesuffix(".0")
