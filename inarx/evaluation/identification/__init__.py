"""A first look at a series."""

__all__: list[str] = []
