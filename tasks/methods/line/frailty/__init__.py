"""Lines under an Archimedean or nested copula."""
