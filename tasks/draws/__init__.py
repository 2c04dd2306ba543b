"""Drawing losses from a model."""
