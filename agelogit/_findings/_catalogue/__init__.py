"""Every code with its wording, by the step of the analysis that finds it.

Saved models hold codes and the names of their values, so neither may change. The words may.
"""

from agelogit._findings._catalogue import (
    _approaches,
    _data,
    _files,
    _fit,
    _formula,
    _models,
    _recalibration,
    _report,
    _results,
    _validation,
)

CATALOGUE = {
    code: entry
    for topic in (
        _files,
        _data,
        _formula,
        _fit,
        _approaches,
        _models,
        _recalibration,
        _results,
        _validation,
        _report,
    )
    for code, entry in topic.ENTRIES.items()
}
