import pytest

from rjcache._tools.traces import Layout, Trace


@pytest.fixture
def read(tmp_path):
    def read(content, name="trace", **layout):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with Trace(path, Layout(**layout), read.notes.append, read.kinds.append) as trace:
            return list(trace)

    read.notes, read.kinds = [], []
    return read
