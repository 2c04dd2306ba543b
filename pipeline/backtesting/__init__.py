"""Rolling one-step forecasts, and how they fared."""
