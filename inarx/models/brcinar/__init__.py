"""Random-coefficient INAR(p) for series that move together."""

__all__: list[str] = []
