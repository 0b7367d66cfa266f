"""Estimators on arrays: the valid region, Newton's method, least squares and covariances."""
