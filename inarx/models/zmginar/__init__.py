"""The zero-modified geometric INAR(1) in a random environment."""

__all__: list[str] = []
