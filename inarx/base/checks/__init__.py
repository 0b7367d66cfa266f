"""Checks of a fit, each written once for every model, as functions that `Results` binds."""
