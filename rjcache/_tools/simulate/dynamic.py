"""The paper's dynamic experiment: objects and bins come and go."""

import itertools
from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from rjcache._tools.simulate.bins import Bins, Samples, Setting, new_keys


class _Event(NamedTuple):
    subject: bytes | str  # An object's key or a bin's name.
    arrives: bool


def _churn(setting: Setting, first: list[bytes], random: Random) -> Iterator[_Event]:
    """n events of objects, with k of bins spread evenly among them. The last bin never leaves."""
    keys, names = list(first), setting.names
    unused = map(str, itertools.count(setting.bins))
    for step in range(setting.objects):
        if random.random() < 0.5:
            keys += new_keys(1, random)
            yield _Event(keys[-1], True)
        else:
            yield _Event(keys.pop(random.randrange(len(keys))), False)
        due = (step + 1) * setting.bins // setting.objects - step * setting.bins // setting.objects
        for _ in range(due):
            if len(names) == 1 or random.random() < 0.5:
                names.append(next(unused))
                yield _Event(names[-1], True)
            else:
                yield _Event(names.pop(random.randrange(len(names))), False)


def trial(setting: Setting, random: Random) -> Samples:
    """Objects move, the oldest first, to the first bin on their way that has room.

    Where they end then depends only on which objects and bins are left, so they are placed once.
    """
    keys = new_keys(setting.objects, random)
    present: dict[bytes | str, None] = dict.fromkeys([*keys, *setting.names])
    for subject, arrives in _churn(setting, keys, random):
        if arrives:
            present[subject] = None
        else:
            del present[subject]
    bins = Bins(setting, [name for name in present if isinstance(name, str)], random)
    left = [key for key in present if isinstance(key, bytes)]
    bins.make_room_for(len(left) + 1)
    for key in left:
        bins.add(key)
    return bins.measure()


def trial_staying_put(setting: Setting, random: Random) -> Samples:
    """An object moves only when its bin leaves, so a new bin starts empty."""
    keys = new_keys(setting.objects, random)
    bins = Bins(setting, setting.names, random)
    bin_of = {key: bins.add(key) for key in keys}
    for subject, arrives in _churn(setting, keys, random):
        homeless = []
        if isinstance(subject, str):
            if arrives:
                bins.join(subject)
            else:
                homeless = bins.leave(subject)
        elif arrives:
            homeless = [subject]
        else:
            bins.held[bin_of.pop(subject)].remove(subject)
        bins.make_room_for(len(bin_of) + 1)
        for key in homeless:
            bin_of[key] = bins.add(key)
    bins.make_room_for(len(bin_of) + 1)
    return bins.measure()
