"""Users' files in, Zarr archives in and out, and the demo portfolio."""

from .demo import demo_portfolio

__all__ = ["demo_portfolio"]
