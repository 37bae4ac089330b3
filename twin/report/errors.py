"""The error raised when a chart cannot be drawn."""


class UnavailableError(Exception):
    """The result lacks the data that a chart needs. The message gives the reason."""
