"""Reading request logs.

`source` turns bytes into lines, `formats` picks a parser, and each parser has its own module.
"""

from rjcache._traces.model import Format, Layout, Request, TraceError
from rjcache._traces.trace import Trace

__all__ = ["Format", "Layout", "Request", "Trace", "TraceError"]
