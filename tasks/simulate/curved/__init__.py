"""Line sampling where positions are not linear, so that S can rise and fall along a line."""
