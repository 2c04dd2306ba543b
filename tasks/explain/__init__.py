"""What lies behind a risk: the causes of its change, its factors, stresses and hedges."""
