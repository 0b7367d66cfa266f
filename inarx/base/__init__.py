"""What all models share: Model, Results, Forecast, the summary and storage."""
