"""The error and the warnings that a fit can raise."""

__all__ = ["AgelogitWarning", "FitError", "PositivityWarning", "SeparationWarning", "WeightWarning"]


class FitError(ValueError):
    """The input is well formed, but the model cannot be fitted to it.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA, make_outcome
    >>> from agelogit.exceptions import FitError
    >>> try:
    ...     AgeSpecificLogisticA(t0=3).fit([[0], [1]], make_outcome([1, 2], [1, 0]))
    ... except FitError as error:
    ...     print(str(error)[:36])
    Nobody at risk is followed to age 3,
    """


class AgelogitWarning(UserWarning):
    """The base of every warning of this package.

    Attributes
    ----------
    code : str
        What was found. It stays the same when the message is reworded, and the manual's page of
        findings explains it.

    Examples
    --------
    >>> import warnings
    >>> from agelogit.exceptions import AgelogitWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AgelogitWarning)  # stop instead of warning
    """

    code: str = ""


class SeparationWarning(AgelogitWarning):
    """A coefficient diverges (separation). Its standard error is NaN; predictions are usable.

    Examples
    --------
    >>> import warnings
    >>> from agelogit.exceptions import SeparationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SeparationWarning)  # stop instead of warning
    """


class PositivityWarning(AgelogitWarning):
    """Some subjects at risk have almost no chance of being followed to the analysis age.

    Examples
    --------
    >>> import warnings
    >>> from agelogit.exceptions import PositivityWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", PositivityWarning)  # stop instead of warning
    """


class WeightWarning(AgelogitWarning):
    """The inverse probability of censoring weights (IPCW) have a mean far from 1.

    Examples
    --------
    >>> import warnings
    >>> from agelogit.exceptions import WeightWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", WeightWarning)  # stop instead of warning
    """
