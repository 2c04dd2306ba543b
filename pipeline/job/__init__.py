"""A job's keys, their rules, its file and its schema."""
