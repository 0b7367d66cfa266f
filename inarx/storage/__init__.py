"""Saved files: their schema, the migrations from older formats, and the rule for trusted formulas."""
