"""A Celery application whose broker is a folder, and which has used its cache before it forks."""

import os

from celery import Celery
from celery.exceptions import SoftTimeLimitExceeded

from rjcache import Client

FOLDER = os.environ["QUEUE"]
app = Celery(broker="filesystem://")
app.conf.broker_transport_options = {
    "data_folder_in": FOLDER,
    "data_folder_out": FOLDER,
    "control_folder": f"{FOLDER}/control",
    "polling_interval": 0.05,
}
cache = Client(namespace="celery", strict=True, timeout=20)
cache.get_many(map(str, range(20)))


@app.task(soft_time_limit=0.1)
def count_until_stopped(key):
    acknowledged = 0
    try:
        while True:
            acknowledged += 1
            assert cache.incr(key) == acknowledged
    except SoftTimeLimitExceeded:
        cache.put(f"{key} was last asked for", acknowledged)


if __name__ == "__main__":
    for number in range(4):
        app.send_task("tests.sdk.frameworks.celery_tasks.count_until_stopped", [f"task {number}"])
