"""The loss map: from draws of the risk factors to losses by position."""
