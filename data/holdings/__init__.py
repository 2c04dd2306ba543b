"""Every source of holdings becomes entries, and `assembly` turns entries into positions."""
