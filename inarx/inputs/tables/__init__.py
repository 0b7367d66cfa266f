"""Tables: from what users pass to counts, regressors and exposure on a complete calendar."""
