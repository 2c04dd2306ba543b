"""A job's keys, its file, and the inputs that it names."""
