"""The sweep: every model, method and covariance, crossed with awkward but ordinary series.

`models` lists the models and the refusals that are reasonable, `series` makes the series, and `checks` says what a
person would expect of each fit. tests/test_sweep.py runs a slice, and `python -m benchmarks.sweep` runs it all.
"""
