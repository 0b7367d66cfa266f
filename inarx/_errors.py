"""The errors that a larger job must tell apart from other bad input."""


class TooFewValuesError(ValueError):
    """The sample is too short for what was asked of it."""
