"""Lines of `name=value` pairs, as Heroku's router and many Go programs write."""

import re
from collections.abc import Iterator

from rjcache._tools.traces import records
from rjcache._tools.traces.fields import count_usual, has_key
from rjcache._tools.traces.model import Layout, Request, Text

_PAIR = re.compile(r'(?:^|\s)([A-Za-z_][\w.-]{0,63})=(?:"((?:[^"\\]|\\.)*)"|(\S*))')
_ALSO_USUAL = {"level", "lvl", "msg", "method", "status"}


def recognises(text: Text, layout: Layout) -> bool:
    def is_entry(line: str) -> bool:
        names = list(_pairs(line))
        # A key such as `search q=tea page=2` has pairs too.
        usual = count_usual(names) + len(_ALSO_USUAL.intersection(names))
        return usual > 1 or (len(names) > 1 and layout.names_columns and has_key(names, layout))

    return text.is_mostly(is_entry)


def parse(text: Text, layout: Layout) -> Iterator[Request]:
    lines = text.lines_from(text.skip_title(lambda line: len(_pairs(line)) > 1))
    pairs = ((number, _pairs(line)) for number, line in lines)
    return records.requests(pairs, "name=value pairs", text, layout)


def _pairs(line: str) -> dict[str, str]:
    return {name: quoted or bare for name, quoted, bare in _PAIR.findall(line)}
