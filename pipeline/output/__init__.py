"""Results as text, files and charts."""
