"""From data to a model, with what its holder should know."""
