"""What a run returns, and how the archive keeps it."""
