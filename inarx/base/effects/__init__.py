"""What the regressors do to the counts: ratios, marginal effects and counterfactuals."""
