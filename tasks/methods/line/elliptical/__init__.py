"""Lines under a Gaussian or t copula, or independence."""
