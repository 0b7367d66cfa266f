"""What autoregressive models share: lagged samples, lag polynomials, and conditioning on missing counts."""
