"""Line sampling, with one kind of line for each family of copulas, and one for paths."""
