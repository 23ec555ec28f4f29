"""The Celery app. A message only wakes a worker, which then claims a job from the queue."""

from functools import cached_property
from typing import Any

from celery import Celery
from kombu.transport import redis as kombu_redis

from sidefill.jobs.redis_url import REDIS_TIMEOUT, RedisUrl

WAKE_UP_QUEUE = "wake-ups"
WAKE_UP_TASK = "sidefill.run_queued_jobs"
_KEY_PREFIX = "sidefill:"  # The Lua script uses the same prefix.


class _Channel(kombu_redis.Channel):
    """Connect with the options of `redis_url`, most of which kombu's URL parser would drop."""

    from_transport_options = (*kombu_redis.Channel.from_transport_options, "redis_url")
    redis_url: RedisUrl

    @cached_property
    def connection_class(self) -> Any:  # type: ignore[override]
        options = {"health_check_interval": self.health_check_interval} | self.redis_url.options
        base_class: Any = self.redis_url.get_connection_class(asynchronous=False)

        class ConfiguredConnection(base_class):  # type: ignore[misc]
            def __init__(self, **_: Any) -> None:
                super().__init__(**options)

        return ConfiguredConnection


class Transport(kombu_redis.Transport):
    Channel = _Channel


def create_celery_app(url: RedisUrl, loader: type | None = None) -> Celery:
    app = Celery("sidefill", set_as_current=False, loader=loader, fixups=[])
    app.conf.update(
        broker_url="redis://SIDEFILL_REDIS_URL",  # It appears only in log messages.
        broker_transport=f"{__name__}:Transport",
        broker_transport_options={
            "redis_url": url,
            "global_keyprefix": _KEY_PREFIX,
            "ack_emulation": False,  # The dispatcher replaces a lost message.
        },
        broker_connection_timeout=REDIS_TIMEOUT,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        task_default_queue=WAKE_UP_QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        # Late acknowledgement restarts long tasks, and a broker restart then kills the worker.
        task_acks_late=False,
        worker_disable_prefetch=True,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
    )
    return app
