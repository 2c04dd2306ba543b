"""Users' files in, Zarr archives in and out, and the demo portfolio."""

from .demo import demo_portfolio
from .margin_files import event_lines

__all__ = ["demo_portfolio", "event_lines"]
