"""The errors that users are meant to read."""


class HmtError(Exception):
    """A run could not finish. The message gives the cause and the remedy."""


class InputError(HmtError, ValueError):
    """An input or an option cannot be used as given."""
