"""What all models share: Model, Results, Forecast and the summary."""
