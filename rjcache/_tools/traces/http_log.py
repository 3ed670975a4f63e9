"""Any other log that quotes HTTP requests, as uvicorn, Django and load balancers do."""

import re
from collections.abc import Iterator

from rjcache._tools.traces import records
from rjcache._tools.traces.model import Layout, PassedOver, Request, Text

_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_REQUEST = re.compile(r'"[A-Z]{3,10} ([^\s"]\S{0,8192}) HTTP/[\d.]+"(?:\s+\d{3}\s+(\d+)(?!\S))?')
_TIME = re.compile(
    r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[/.-]\w{2,3}[/.-]\d{4})[T :]\d\d:\d\d:\d\d(?:[.,]\d+)?"
    r"(?:Z| ?[+-]\d\d:?\d\d)?"
)


def recognises(text: Text, layout: Layout) -> bool:
    return any(_REQUEST.search(_COLOUR.sub("", line)) for _, line in text.head)


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    return records.requests(_entries(text), "quoted HTTP requests", text, layout)


def _entries(text: Text) -> Iterator[tuple[int, dict[str, str]]]:
    # Such a log has the application's other messages in it too.
    others = PassedOver("lines with no request")
    for number, coloured in text.lines_from(1):
        line = _COLOUR.sub("", coloured)
        if (request := _REQUEST.search(line)) is None:
            others.add(number)
            continue
        fields = {"url": request[1]}
        if request[2]:
            fields["size"] = request[2]
        if time := _TIME.search(line, 0, request.start()):
            fields["time"] = time[0]
        yield number, fields
    others.report(text)
