"""The `riskalloc` command."""
