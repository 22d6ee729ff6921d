"""The commands' flags, and their help. It imports no library, so a mistake is answered at once."""

import argparse
import difflib
import io
import math
import os
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from agelogit._cli import _limits
from agelogit._cli._settings import LABELS, read_settings
from agelogit._cli._streams import InputError

if TYPE_CHECKING:
    from agelogit._cli._tables import Reading

_ABOUT = """\
Age-specific odds ratios and risks from a censored cohort.

With no command, it analyses the flchain cohort as a demonstration, and saves a
figure, with a report and a calculator beside it."""
_FIT = """\
Fit a logistic model at each age, and print its odds ratios. It writes report.html,
calculator.html, model.json, coefficients.csv, figures/ and analysis.toml, which repeats
the run. It needs the cohort's file, the outcome, --formula and --ages.

examples:
  agelogit fit --config results/analysis.toml
  agelogit fit cohort.csv --time exit_age --event status --entry diagnosis_age \\
      --censored alive --cause poi --formula "diagnosis_age + race + bmt" --ages 21:40"""
_PREDICT = """\
Write each subject's risk by each age as CSV: row (the subjects, counted from 1), age,
risk, and the 95% interval from lower to upper.

example:
  agelogit predict results/model.json patients.csv --output risks.csv"""
_VALIDATE = """\
Score a saved model in another cohort, whose times must be on the model's scale. It
writes validation.html and scores.csv, and after recalibrating model.json and
calculator.html.

example:
  agelogit validate results/model.json other.csv --time exit_age --event status \\
      --entry diagnosis_age --censored alive --cause poi --by centre"""
_FILES = "CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS, with one row per subject"
_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_LABELS: dict[str, Any] = {"metavar": "LABEL", "nargs": "+", "action": "extend"}
_FOLDER: dict[str, Any] = {"metavar": "FOLDER", "type": Path}
_REPLACED = "made if need be; earlier results there are replaced"
_PATHS = ("cohort", "output")  # in a settings file, they start from its folder
_AGE_LISTS = ("ages", "landmarks")  # a settings file may give them as a list of numbers
_RIVALS = {
    ("approach", "start_age"): "The risk from a common age has a method of its own. ",
    ("landmarks", "start_age"): "Both say where the risks start. ",
    ("landmarks", "imputation"): "The models from several start ages cannot be pooled. ",
    ("censored", "nobody_censored"): "",
    ("time", "follow_up"): "Both say when follow-up ended. ",
    ("event", "event_time"): "Both say what happened. ",
    ("follow_up", "event_time"): "Events need a last contact on their own clock, as --time. ",
    ("censored", "event_time"): "The censored are those without any event time. ",
    ("cause", "event_time"): "The event of interest is that of the first column. ",
}


@dataclass(frozen=True)
class _Command:
    """Its flags have no defaults and none is required, so that a settings file can fill them."""

    purpose: str
    description: str
    files: dict[str, str]  # the positional arguments; one that is `required` may be a setting
    add_flags: Callable[[argparse.ArgumentParser], None]
    required: tuple[str, ...] = ()
    defaults: dict[str, Any] = field(default_factory=dict)
    has_labels: bool = False


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """argparse would report a misspelt flag only as the lack of the right one."""
        if " " in self.prog:  # a command's own parser
            known = re.findall(r"--[a-z][a-z-]*", self.format_usage() + " --help")
            for flag in (word.partition("=")[0] for word in args if re.match(r"--\w", word)):
                if not any(name.startswith(flag) for name in known):
                    near = difflib.get_close_matches(flag, known, n=1)
                    self.error(
                        f"there is no flag {flag}{f'; the nearest is {near[0]}' if near else ''}"
                    )
        return super().parse_known_args(args, namespace)


def parse_flags(arguments: Sequence[str]) -> argparse.Namespace:
    """With those of any settings file, and with two attributes that are no flags.

    `given` has what the user set in either way, and `typed` is a command line that sets the same.
    """
    parser = _Parser(prog="agelogit", description=_ABOUT)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    parser.add_argument(
        "--figure",
        type=Path,
        metavar="PATH",
        help="where the demonstration saves its figure, replacing any file there "
        "(default: flchain.png)",
    )
    commands = parser.add_subparsers(dest="command", title="commands")
    for name, command in _COMMANDS.items():
        own = commands.add_parser(name, help=command.purpose, description=command.description)
        for file, about in command.files.items():
            own.add_argument(
                file, type=Path, nargs="?" if file in command.required else None, help=about
            )
        own.add_argument(
            "--config",
            type=Path,
            metavar="FILE",
            help='any of the flags below, in TOML, as in date_order = "dmy"; flags overrule it',
        )
        command.add_flags(own)
    flags, others = parser.parse_known_args(arguments)
    if others:
        parser.error(
            f"{' '.join(others)!r} belongs to no flag. Put quotes around a value with spaces"
        )
    if flags.command and flags.figure:
        parser.error(f"--figure is for the demonstration. Leave out either it or {flags.command}")
    if flags.command:
        at = arguments.index(flags.command) + 1
        words = ["agelogit", *arguments[:at], *_settle(flags), *arguments[at:]]
        flags.typed = shlex.join(words).encode(errors="backslashreplace").decode()  # of any path
    return flags


def _settle(flags: argparse.Namespace) -> list[str]:
    """Fill what no flag has set from the file, then from the defaults. Gives the file's flags."""
    command, parser = _COMMANDS[flags.command], argparse.ArgumentParser(exit_on_error=False)
    for file in command.files.keys() & command.required:
        parser.add_argument(file, type=Path, nargs="?")
    command.add_flags(parser)
    unset = vars(parser.parse_args([]))
    given = {key: value for key, value in vars(flags).items() if value != unset.get(key, value)}
    names = {key: _flag(key) for key in unset} | {"cohort": "the cohort's file"}
    words: list[str] = []
    keys = [*unset, *[LABELS] * command.has_labels]
    settings = read_settings(flags.config, keys) if flags.config else {}
    flags.labels = settings.pop(LABELS, {})
    for key, value in settings.items():
        own, value = _as_flags(key, value, flags.config, parser)
        if key not in given and value != unset[key]:
            given[key], names[key] = value, f"{key!r} in {flags.config}"
            words = [*own, *words] if key in command.files else [*words, *own]
    vars(flags).update(command.defaults | given, given={k: given[k] for k in unset if k in given})
    if lacking := [names[key] for key in command.required if key not in given]:
        where = f" by a flag or in {flags.config}" if flags.config else ""
        raise InputError(
            f"The following arguments are required{where}: {', '.join(lacking)}. See `agelogit "
            f"{flags.command} --help`."
        )
    for (first, second), why in _RIVALS.items():
        if first in given and second in given:
            raise InputError(
                f"The settings contradict each other: {names[first]} and {names[second]}. {why}"
                "Leave one out."
            )
    return words


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _as_flags(
    key: str, value: Any, file: Path, parser: argparse.ArgumentParser
) -> tuple[list[str], Any]:
    """A setting as flags, and what those mean: so both ways have the same checks."""
    where, values = f"In {file}, {key!r}", value if isinstance(value, list) else [value]
    if parser.get_default(key) is False:
        if not isinstance(value, bool):
            raise InputError(f"{where} must be true or false, without quotes, not {value!r}.")
        return [_flag(key)] * value, value
    if any(isinstance(one, list | dict) for one in values):
        raise InputError(f"{where} cannot hold a table or a list of lists. See --help.")
    texts = [str(one).lower() if isinstance(one, bool) else str(one) for one in values]
    if key in _PATHS:
        texts = [str(file.parent / os.path.expanduser(text)) for text in texts]
    if key in _AGE_LISTS:
        texts = [",".join(texts)]
    if any("\0" in text for text in texts):
        raise InputError(f"{where} has the character NUL. Take it out.")
    if key == "cohort":
        words = [f"./{text}" if text.startswith("-") else text for text in texts[:1]]
    else:
        words = [f"{_flag(key)}={text}" for text in texts]
    try:
        parsed = getattr(parser.parse_args(words), key)
    except argparse.ArgumentError as error:
        raise InputError(f"{where}: {error.message}.") from None
    if not isinstance(parsed, list) and (len(texts) > 1 or bool in map(type, values)):
        raise InputError(f"{where} takes one text or number, not {value!r}.")
    return words, parsed


def reading_of(flags: argparse.Namespace, levels: Sequence[str]) -> "Reading":
    from agelogit._cli._tables import Reading  # only now, since it needs NumPy

    settled = (flags.encoding, flags.decimal, flags.date_order, flags.sheet, flags.missing)
    return Reading(*settled, flags.no_labels, levels)


def _add_outcome(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the outcome").add_argument
    add("--time", **_COLUMN, help="age at the event or at censoring")
    add("--event", **_COLUMN, help="what happened at that age")
    add("--entry", **_COLUMN, help="age at entry; without it, --time is the time since entry")
    add("--birth-date", **_COLUMN, help="with it, --time and --entry are dates or decimal years")
    add("--censored", **_LABELS, help="the labels of --event that mean censored (default: 0)")
    add("--nobody-censored", action="store_true", help="every row ends in some event")
    add("--cause", **_LABELS, help="the labels of the event of interest; any others compete")
    add("--follow-up", **_COLUMN, help="in place of --time: a duration, added to any entry age")
    add(
        "--follow-up-unit",
        type=str.lower,
        choices=["days", "weeks", "months", "years"],
        help="of --follow-up, which is turned into years (default: years)",
    )
    add(
        "--event-time",
        **_LABELS | _COLUMN,
        help="in place of --event: ages or dates that are empty where nothing happened; the first "
        "is the event, others compete, and --time is the last contact",
    )
    add("--imputation", **_COLUMN, help="numbers stacked imputed copies; 0 is the incomplete data")
    add = parser.add_argument_group("the sampling").add_argument
    add("--weights", **_COLUMN, help="sampling weights, as of a survey or a case-cohort study")
    add("--cluster", **_COLUMN, help="groups that are not independent, such as families")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_outcome(parser)
    add = parser.add_argument_group("the model").add_argument
    add(
        "--formula",
        help='such as "age + sex * np.log2(dose) + C(stage)"; a name with spaces goes in `back '
        "quotes`, and the whole then in single quotes",
    )
    add("--ages", type=_ages, help="25,30 or, with both ends, 21:40 or 60:90:5")
    add(
        "--approach",
        type=str.upper,
        choices=["A", "B", "DR", "LT"],
        help="(default: DR; LT only with --landmarks)",
    )
    add("--start-age", type=_age, metavar="AGE", help="for the risk from this age, not from entry")
    add("--smooth", action="store_true", help="borrow strength across ages: better for risks")
    add(
        "--variance",
        type=str.lower,
        choices=["sandwich", "jackknife", "bootstrap"],
        help="(default: jackknife with --cluster, else sandwich)",
    )
    add("--no-monotone", action="store_true", help="let a subject's risk fall with age")
    add("--jobs", type=_jobs, metavar="N", help="cores to use (default: all)")
    add = parser.add_argument_group("the risk from the current age").add_argument
    add("--landmarks", type=_ages, metavar="AGES", help="start ages, each with a model of its own")
    add("--horizon", type=_age, metavar="TIME", help="the longest time from a start age to an age")
    _add_visits(add)
    add = parser.add_argument_group("the results").add_argument
    add("--exposure", **_COLUMN, help="a column of the formula, for standardised risks")
    add("--title", help="of the report and the calculator")
    add("--no-validation", action="store_true", help="skip the out-of-fold scores, and five fits")
    add("--output", **_FOLDER, help=f"{_REPLACED} (default: results)")
    _add_reading(parser)


def _add_visits(add: Callable[..., Any]) -> None:
    add("--id", **_COLUMN, help="with a row for each visit: whose it is")
    add("--measured-at", **_COLUMN, help="and when it was, as in --time or --follow-up")


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ages", type=_ages, help="some of the model's ages (default: all)")
    add("--id", **_COLUMN, help="an identifier, written after `row` as the column `id`")
    add("--current-age", **_COLUMN, help="for a model from --landmarks: each subject's age now")
    add("--entry", **_COLUMN, help="with --birth-date: the model's entry age, given as a date")
    add("--birth-date", **_COLUMN, help="turns --entry into an age")
    add("--output", type=Path, metavar="FILE", help="(default: standard output)")
    _add_reading(parser)


def _add_validate(parser: argparse.ArgumentParser) -> None:
    _add_outcome(parser)
    _add_visits(parser.add_argument_group("for a model from --landmarks").add_argument)
    add = parser.add_argument_group("the results").add_argument
    add("--by", **_COLUMN, help="also score each of its groups, such as centres")
    add(
        "--recalibrate",
        type=str.lower,
        choices=["intercept", "slope"],
        help="refit each age's intercept to this cohort, or the intercept and one slope",
    )
    add("--title", help="of the page and the calculator")
    add("--output", **_FOLDER, help=f"{_REPLACED} (default: validation)")
    _add_reading(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--drop-missing", action="store_true", help="leave out and count rows with missing values")
    add(
        "--missing",
        **_LABELS,
        default=[],
        help="more spellings of a missing value, such as -99, or for one column, dose=999",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , where 1,234 is ambiguous")
    add("--date-order", choices=["dmy", "mdy"], help="where 03/04/2001 is ambiguous")
    add("--encoding", type=_encoding, help="such as cp1250 or shift_jis (default: detected)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the one with the columns)")
    add("--no-labels", action="store_true", help="read Stata's or SPSS's codes, not value labels")


_MODEL = "the model.json that `fit` or save_model wrote"
_COMMANDS = {
    "fit": _Command(
        "analyse a cohort file",
        _FIT,
        {"cohort": _FILES},
        _add_fit,
        required=("cohort", "formula", "ages"),
        defaults={"jobs": -1, "output": Path("results")},
        has_labels=True,
    ),
    "predict": _Command(
        "risks from a model",
        _PREDICT,
        {"model": _MODEL, "subjects": f"{_FILES} and the model's columns"},
        _add_predict,
    ),
    "validate": _Command(
        "score a model in another cohort",
        _VALIDATE,
        {"model": _MODEL, "cohort": f"{_FILES}, the model's columns and the outcome"},
        _add_validate,
        defaults={"output": Path("validation")},
        has_labels=True,
    ),
}


def _age(text: str) -> float:
    return float(_exact_age(text))


def _exact_age(text: str) -> Decimal:
    """In decimals, so that 0:1:0.1 has 0.3 and ends at 1."""
    try:
        if math.isfinite(age := Decimal(text)) and age >= 0:
            return Decimal(repr(float(age)))
    except (InvalidOperation, ValueError):
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not an age. Write one as 30 or 32.5, and several as 25,30 or 21:40 or 60:90:5"
    )


def _ages(text: str) -> list[float]:
    ages: list[Decimal] = []
    for part in text.split(","):
        first, *others = map(_exact_age, part.split(":", 2))
        last, step = (*others, Decimal(1))[:2] if others else (first, Decimal(1))
        if last < first or not step:
            raise argparse.ArgumentTypeError(f"{part} does not rise. Write FIRST:LAST:STEP")
        if len(ages) + (last - first) / step >= _limits.AGES:
            raise argparse.ArgumentTypeError(
                f"that is more than the limit of {_limits.AGES} ages. Take a step, as in 60:90:5"
            )
        if (last - first) % step:
            raise argparse.ArgumentTypeError(
                f"steps of {float(step):g} from {float(first):g} miss {float(last):g}. Choose an "
                "end that they reach, and add any other age after a comma"
            )
        ages += [first + at * step for at in range(int((last - first) / step) + 1)]
    return sorted(set(map(float, ages)))


def _jobs(text: str) -> int:
    if not re.fullmatch(r"-1|[1-9]\d{0,3}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of cores, or -1 for all")
    return int(text)


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{name!r} is not an encoding, such as cp1252") from None
    return name
