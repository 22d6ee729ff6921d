"""Say the library's errors and warnings in the command line's terms: flags, and the file's rows."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from agelogit._cli._console import InputError
from agelogit._utils import IntArray

_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
# At each place in a message, the first of these that fits is used.
_WORDS = {
    # Advice that no flag can follow.
    r"Are the arguments swapped\? The order is make_outcome\(time, event\)\.": (
        "Check that --time and --event name the right columns."
    ),
    r"pass entry \+ duration as time": "add a column of entry plus that length, for --time",
    r"Convert counts of days, or numbers like 19870630, with pd\.to_datetime": (
        "Format counts of days as dates, and save the file again"
    ),
    r", another censoring model or an earlier age": " or an earlier age",
    r"Use another censoring model or an earlier age, or set max_weight": "Use an earlier age",
    r"a better censoring model, fewer covariates, max_weight or a penalty": "or fewer terms",
    r", choose others with `covariates`, or set a `penalty`": "",
    r",? or set a `?penalty`?": "",
    r", or pass (?:another outcome_model|censoring_model=CensoringForest\(calibrate=False\))": "",
    r"Raise max_iter or tol, and look": "Look",
    r", whatever `covariates` says| \(`covariates` is not enough\)| or to `covariates`": "",
    r",? or use AgeSpline": "",
    r", or leave the entry age out of `covariates`": "",
    r"Add it to `ages`": "Fit again with it in --ages",
    r"Add the entry age to X and name it as entry_column": "Add the --entry column to --formula",
    r"; the outcome goes to fit as y, from make_outcome": "; --time and --event give the outcome",
    r": Formula adds no intercept column": "",
    r" For a model with only an intercept, pass covariates=\[\] to the estimator\.": "",
    r'Formula\("age \* treatment \+ C\(stage\)"\)': '--formula "age * treatment + C(stage)"',
    r"as in `body mass`": "and the formula then between single quotes: 'sex + `body mass`'",
    r"Compute it as a column of X before the fit": "Add it to the file as a column",
    r"^The file(?= names the level)|(?<=so )the file(?= shows a single)": (
        "model.json, like calculator.html,"
    ),
    r"Save each of its estimators_ instead, or fit": "Fit",
    r"\x1b\[[\d;]*m": "",  # formulaic's colours
    r" formulaic says: The `\.` operator.*": "",
    # Names.
    r"\bAgeSpecificLogisticLT\b": "--start-age",
    r"(?<=from entry )with AgeSpecificLogisticDR": "by leaving out --start-age",
    r"\bAgeSpecificLogisticDR\b": "--approach DR",
    r"(?<![Tt]he )\bapproach A\b": "--approach A",
    r"\bcensored=None": "--nobody-censored",
    r"\bcensored=(?=[\w'\"-])": "--censored ",
    r"\bcensored=": "--censored",
    r"\bcause=(?=[\w'\"-])": "--cause ",
    r"\bcause=": "--cause",
    r"^cause and censored": "--cause and --censored",
    r"\bstart_age=": "--start-age ",
    r"\bstart_age\b": "--start-age",
    r"\bbirth_date\b": "--birth-date",
    r"\bsample_weight\b": "--weights",
    r"^cluster\b|(?<=leave )cluster(?= out)": "--cluster",
    r"^event\b|(?<=occurs in )event\b|(?<=while )event\b": "--event",
    r"^time\b|(?<=There )time\b": "--time",
    r"^entry\b|(?<=time is before )entry\b": "--entry",
    r"\bentry_column\b": "the entry age's term",
    r"\bt0\b": "each age",
    r"(?<=out of )X and y": "the file",
    r"(?<=Given )X\b": "the formula's terms",
    r"(?<=\bof )X\b|(?<=\bto )X\b": "the formula",
    r"(?<=\bin )[Xy]\b|(?<=because )y\b": "the file",
    r"\bPass\b": "Give",
    r"\bpass\b": "give",
}
_QUOTED = r"(?<!\w)'[^']*'(?!\w)"  # the user's own names and labels
_ROW = r"(?:(?<=first in row )|(?<=first row ))\d+"
_PIECES = re.compile("|".join(f"({pattern})" for pattern in (_QUOTED, _ROW, *_WORDS)))


def reworded(message: str, rows: Sequence[int] | IntArray) -> str:
    """`rows` has the number in the file of each row that the library was given."""

    def replacement(match: re.Match[str]) -> str:
        which = (match.lastindex or 0) - 1
        if which == 1 and int(match[0]) < len(rows):
            return str(rows[int(match[0])])
        return match[0] if which < 2 else list(_WORDS.values())[which - 2]

    return _PIECES.sub(replacement, message)


@contextmanager
def in_our_terms(notes: list[str], rows: Sequence[int] | IntArray = ()) -> Iterator[None]:
    """Around calls of the library. Its warnings are added to `notes`, each once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise InputError(reworded(str(error), rows)) from error
    for warning in caught:
        note = reworded(str(warning.message), rows)
        if note not in notes and not issubclass(warning.category, _FOR_PROGRAMMERS):
            notes.append(note)
