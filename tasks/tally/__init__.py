"""From weighted draws to sums, and from sums to estimates: the same for every way of drawing."""
