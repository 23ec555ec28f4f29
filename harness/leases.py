"""Expire a job's lease on demand, so that no test depends on how promptly a worker renews it."""

import time

from harness.processes import wait_until

LONG_LEASE_SECONDS = 3600
_LEASES_KEY, _REAPER_KEY = "sidefill:leases", "sidefill:reaper"
# The condition keeps it from expiring the lease of the next attempt.
_EXPIRE_SCRIPT = """
if redis.call('HGET', KEYS[1], 'attempt') ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[3], 'grace_ends', 0)
redis.call('ZADD', KEYS[2], 'XX', 0, ARGV[1])
return redis.call('ZSCORE', KEYS[2], ARGV[1]) and 1 or 0
"""


def get_lease_expiry(client, job):
    """Return None if the job is not running."""
    return client.zscore(_LEASES_KEY, job.rpartition("/")[2])


def wait_for_renewal(client, job):
    """Return the expiry once it changes, or None if the job is not running."""
    previous = get_lease_expiry(client, job)
    wait_until(lambda: previous is None or get_lease_expiry(client, job) != previous)
    return get_lease_expiry(client, job)


def expire_lease(client, job, attempt=1):
    """Wait until the lease of a dead or frozen attempt is reaped."""
    job_id = job.rpartition("/")[2]
    keys = f"sidefill:job:{job_id}", _LEASES_KEY, _REAPER_KEY
    wait_until(lambda: not client.eval(_EXPIRE_SCRIPT, len(keys), *keys, job_id, attempt))


def simulate_long_outage(client, job):
    """Backdate a frozen attempt's lease and the last reaping, and wait for the next reaping."""
    with client.pipeline() as transaction:
        transaction.zadd(_LEASES_KEY, {job.rpartition("/")[2]: 0}, xx=True)
        last_reaped_at = time.time() - LONG_LEASE_SECONDS
        transaction.hset(_REAPER_KEY, mapping={"last": last_reaped_at, "grace_ends": 0})
        transaction.execute()
    wait_until(lambda: float(client.hget(_REAPER_KEY, "last")) > last_reaped_at + 1)
