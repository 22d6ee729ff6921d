"""`save_model` and `load_model`: the file itself."""

import json
import os
from typing import Any

import numpy as np

from agelogit._estimators import AgeLandmarks, LandmarksView
from agelogit._saving._fields import Malformed
from agelogit._saving._format import FORMAT, VERSION, from_document, savable, to_document
from agelogit._saving._landmarks import landmarks_from_document, landmarks_to_document
from agelogit._utils import message, write_whole

MAX_BYTES = 64 * 2**20
_LIMIT = f"{MAX_BYTES // 2**20} MiB"
# A file holds one triangle of the covariance. With its comma, a number takes 18 to 25 bytes.
_FEWEST_BYTES = 18
MAX_COEFFICIENTS = 2280  # at 25 bytes, this leaves 2 MiB for the rest


def save_model(model: Any, path: str | os.PathLike[str], *, labels: Any = None) -> None:
    """Write a fitted model as JSON that can be published: it holds no subject's data.

    The file records the version of agelogit, and the model's `findings` without any value that is
    one subject's own.

    A file is replaced in one step, so it is never left half written. It keeps its owner, group
    and permissions, and a symbolic link is followed. What cannot be replaced without loss is
    written in place: a pipe, a device, a file with several hard links, or one whose owner or
    group you may not give to a new file.

    Parameters
    ----------
    model : AgeSpecificLogisticA, B, DR or LT, AgeGrid, AgeSpline or AgeLandmarks
        Fitted. It may have a pipeline in or around it whose one transformer is a `Formula`. Of a
        search, the best model is saved.
    path : str or path
    labels : report.Labels or dict, optional
        The file keeps those of the columns that the model reads, and the loaded model's tables
        and pages use them. By default a loaded model's own.

    Raises
    ------
    ValueError
        If a term is beyond the list of what a saved formula may hold. The message names it.

    Warns
    -----
    AgelogitWarning
        If a spline's outer knot or a factor's level is that of a single subject.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from agelogit import AgeSpecificLogisticA, load_model, save_model
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 500, random_state=0)  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=cohort.censoring).fit(cohort.X, cohort.y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(model, pathlib.Path(folder, "risk.json"))
    ...     load_model(pathlib.Path(folder, "risk.json")).summary().equals(model.summary())
    True
    """
    landmarks = LandmarksView.of(model)
    views = map(savable, landmarks.model.models_.values() if landmarks else [model])
    count = sum(int(np.count_nonzero(view.estimates.coefficients.covariance)) for view in views)
    _check_bytes(_FEWEST_BYTES * count // 2)  # before it fills the memory
    document = landmarks_to_document(landmarks, labels) if landmarks else to_document(model, labels)
    fields = (
        f" {json.dumps(name)}: {json.dumps(value, allow_nan=False)}"
        for name, value in document.items()
    )
    content = ("{\n" + ",\n".join(fields) + "\n}\n").encode()
    _check_bytes(len(content))
    write_whole(path, content)


def _check_bytes(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        text = (
            "The model needs {size:.0f} MiB or more, and a file may have {limit}. <<Save each of "
            "its estimators_ instead, or fit|Fit>> fewer ages."
        )
        raise ValueError(message(text, size=n_bytes / 2**20, limit=_LIMIT))


def check_savable_size(n_ages: int, n_terms: int) -> None:
    """Before a fit, refuse a model whose covariance across ages might not fit into a file."""
    if n_ages * n_terms > MAX_COEFFICIENTS:
        text = (
            "The model would be too large to save: {n_ages:age(s)} by {n_terms:term(s)} make "
            "{count:,} coefficients, and a file holds {limit:,}. Use [[at most {most:age(s)} in "
            "{arg.ages}, or ]]fewer terms: a factor has a term for each level but one."
        )
        counts = {"count": n_ages * n_terms, "most": MAX_COEFFICIENTS // n_terms or None}
        raise ValueError(
            message(text, n_ages=n_ages, n_terms=n_terms, limit=MAX_COEFFICIENTS, **counts)
        )


def check_savable_landmarks(model: AgeLandmarks, n_terms: int) -> None:
    """The same for the covariances of all the start ages together."""
    counts = [len(ages) for ages in model._ages_by_start_age().values()]  # noqa: SLF001
    if sum((count * n_terms) ** 2 for count in counts) > MAX_COEFFICIENTS**2:
        text = (
            "The model would be too large to save: {n_starts:start age(s)}, with up to "
            "{n_ages:age(s)} each and {n_terms:term(s)}, may need more than the {limit} of a file. "
            "Use fewer of any, or a shorter {arg.horizon}."
        )
        sizes = {"n_starts": len(counts), "n_ages": max(counts), "n_terms": n_terms}
        raise ValueError(message(text, limit=_LIMIT, **sizes))


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save_model` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    estimator or Pipeline
        It predicts and gives the same tables as the one saved. It has no `weights_` and no
        `censoring_model_`, which rest on the subjects' data. A file from agelogit 0.1.0 holds no
        findings, so its model gives those that its diagnostics show.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from agelogit import AgeGrid, AgeSpecificLogisticA, load_model, save_model
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 500, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticA(censoring_model=cohort.censoring), [25, 30])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(grid.fit(cohort.X, cohort.y), pathlib.Path(folder, "risk.json"))
    ...     load_model(pathlib.Path(folder, "risk.json")).predict(cohort.X).shape
    (500, 2)
    """
    with open(os.fspath(path), "rb") as file:
        content = file.read(MAX_BYTES + 1)
    try:
        document = _parse(content)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise Malformed(f'it is JSON, but its "format" is not "{FORMAT}"')
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise Malformed('its "version" is not a whole number, 1 or more')
        if version == VERSION and "landmarks" in document:
            return landmarks_from_document(document)
        if version <= VERSION:
            return from_document(document)
    except Malformed as error:
        text = (
            "{path} cannot be loaded: {fault}. Get an unchanged copy, or write it again with "
            "<<save_model|`agelogit fit`. The model comes first, then the subjects>>."
        )
        raise ValueError(message(text, path=os.fspath(path), fault=str(error))) from None
    raise ValueError(
        f"{os.fspath(path)} has format version {version}, which is newer than the version "
        f"{VERSION} that this agelogit reads. Upgrade agelogit."
    )


def _parse(content: bytes) -> Any:
    if len(content) > MAX_BYTES:
        raise Malformed(f"it is larger than the limit of {_LIMIT}")
    try:
        # Given bytes, json detects a byte-order mark, UTF-16 and UTF-32.
        return json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise Malformed("it is nested far more deeply than any saved model") from None
    except ValueError as error:
        raise Malformed(f"it is cut short, or is not JSON in UTF-8 ({error})") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise Malformed(f"the field {name[:40]!r} stands twice")
        fields[name] = value
    return fields
