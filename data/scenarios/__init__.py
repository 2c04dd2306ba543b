"""Tables of losses or scenarios, with their weights, in files or stores of any size."""
