"""Many series at once."""

__all__: list[str] = []
