"""Plots of pandas objects. This folder is imported only when a plot is asked for."""
