"""Errors that a user can act on."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the remedy; the exit status is 2."""
