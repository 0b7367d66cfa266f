"""Formulas: their text, their terms, and the designs that they give."""
