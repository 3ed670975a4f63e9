"""Work that is counted in lines of Python, and so is the same on a busy machine."""

import contextlib
import sys


class Lines:
    def __init__(self):
        self.count = 0

    def trace(self, _frame, event, _argument):
        self.count += event == "line"
        return self.trace


@contextlib.contextmanager
def counting_lines():
    lines, before = Lines(), sys.gettrace()
    sys.settrace(lines.trace)
    try:
        yield lines
    finally:
        sys.settrace(before)


def lines_in(work, *arguments):
    with counting_lines() as lines:
        work(*arguments)
    return lines.count
