"""Models in which, given the past, a count follows a `CountLaw` with a mean that a state determines."""
