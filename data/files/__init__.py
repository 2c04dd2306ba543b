"""From a file as somebody saved it to a header, rows, numbers and dates."""
