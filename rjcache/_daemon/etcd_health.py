"""Signs of trouble in an etcd that still answers: a version that is too old, and alarms."""

import asyncio
import logging
import os
import re

from rjcache._core.cluster.etcd import EtcdError
from rjcache._net.access import LOCAL_ETCD
from rjcache._net.etcd import AsyncEtcd

log = logging.getLogger("rjcache.etcd")

# Before these, a stalled leader of etcd could revoke leases that were being renewed.
_FIXED_IN = {(3, 4): 31, (3, 5): 13}
_ASK_EVERY = 2.0
_DENIED = "permission denied"


def can_end_leases_early(version: str) -> bool:
    if not (parts := re.match(r"(\d+)\.(\d+)\.(\d+)", version)):
        return False
    major, minor, patch = map(int, parts.groups())
    return (major, minor) < min(_FIXED_IN) or patch < _FIXED_IN.get((major, minor), 0)


async def warn_of_an_old_version(etcd: AsyncEtcd) -> None:
    while not os.environ.get(LOCAL_ETCD):
        try:
            version = await etcd.version()
        except EtcdError as error:
            # The session logs any other failure.
            if _DENIED in str(error):
                log.info("etcd's version was not checked: %s", error)
                return
            await asyncio.sleep(_ASK_EVERY)
            continue
        if can_end_leases_early(version):
            log.warning(
                "etcd %s can end a lease early, which can give a stale read: "
                "run 3.4.31, 3.5.13 or later",
                version,
            )
        return


class Alarms:
    def __init__(self, etcd: AsyncEtcd) -> None:
        self._etcd = etcd
        self.raised: list[str] = []

    async def keep_asking(self) -> None:
        while True:
            await asyncio.sleep(_ASK_EVERY)
            try:
                self._note(await self._etcd.alarms())
            except EtcdError as error:
                if _DENIED in str(error):
                    log.warning("etcd's alarms will not be watched: %s", error)
                    return

    def _note(self, raised: list[str]) -> None:
        if raised and raised != self.raised:
            log.error(
                "etcd has raised %s and takes no writes, so no node can join or be removed: "
                "mend the cause, and run `etcdctl alarm disarm`",
                " and ".join(raised),
            )
        elif self.raised and not raised:
            log.info("etcd's alarms are over")
        self.raised = raised
