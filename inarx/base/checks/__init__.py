"""Checks of a fit, each written once for every model. `inarx.base.diagnostics` puts them on the results."""
