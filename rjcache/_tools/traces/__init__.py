"""Reading request logs.

`source` turns bytes into lines, `formats` picks a parser, and each parser has its own module.
"""

from rjcache._tools.traces.model import DateOrder, Format, Layout, Request, TimeUnit, TraceError
from rjcache._tools.traces.trace import Trace

__all__ = ["DateOrder", "Format", "Layout", "Request", "TimeUnit", "Trace", "TraceError"]
