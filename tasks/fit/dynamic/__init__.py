"""The dynamic model: volatilities of assets and of factors, and correlations that move."""
