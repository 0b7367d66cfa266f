"""Count autoregressions with feedback through the mean."""

__all__: list[str] = []
