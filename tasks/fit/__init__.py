"""From a history of returns to the next period's margins and copula."""
