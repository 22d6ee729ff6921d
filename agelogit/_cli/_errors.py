"""The one error that the command shows as it is."""


class InputError(ValueError):
    """A mistake in a file or a flag, in the command line's terms."""
