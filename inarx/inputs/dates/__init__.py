"""Dates: reading time labels, and the calendars that they lie on."""
