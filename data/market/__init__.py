"""Histories of prices, returns and exchange rates, and what they say of today's market."""
