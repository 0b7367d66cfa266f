"""Batches of predictive laws, the inversion of generating functions, and scores."""
