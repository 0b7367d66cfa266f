"""Count laws and thinning operators: probabilities, generating functions, moments and sampling."""
