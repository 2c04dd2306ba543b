"""What the lines of every construction share."""
