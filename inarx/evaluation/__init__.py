"""Looking at a series, comparing models and measuring forecasts."""
