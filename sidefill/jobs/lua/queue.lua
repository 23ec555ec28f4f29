-- Claims, leases and the lease reaper.
--
--   turns     hash   by owner, the sequence number of the latest claim
--   reaper    hash   the time of the latest reaping, and the end of the grace period
--
-- A job's `attempt` only increases, and fences off stale workers. `attempts` excludes released
-- attempts. `excused` counts those that saved a checkpoint, and so are exempt from max_attempts.

-- Prefer the owner with the fewest running jobs, and then the least recently served one.
local function select_next_job(storage_id, running_counts)
  local selected, min_count, min_turn = {}, math.huge, 0
  for _, owner in ipairs(redis.call('SMEMBERS', build_key('owners', storage_id))) do
    local head = redis.call('ZRANGE', build_key('line', storage_id, owner), 0, 0, 'WITHSCORES')
    local id, position = unpack(head)
    local count = running_counts[owner] or 0
    local turn = tonumber(redis.call('HGET', build_key('turns'), owner) or -1 / position)
    if count < min_count or (count == min_count and turn < min_turn) then
      selected, min_count, min_turn = {id, owner}, count, turn
    end
  end
  return unpack(selected)
end

local function get_memory(id)
  return get_field('job', id, 'memory') or 0
end

-- Return the number of running jobs by owner, and their memory by pool.
local function summarize_running_jobs()
  local running_counts, used_memory = {}, {}
  for _, id in ipairs(redis.call('ZRANGE', build_key('leases'), 0, -1)) do
    local owner = get_field('job', id, 'owner')
    running_counts[owner] = (running_counts[owner] or 0) + 1
    for pool in pairs(cjson.decode(get_field('job', id, 'pools') or '{}')) do
      used_memory[pool] = (used_memory[pool] or 0) + get_memory(id)
    end
  end
  return running_counts, used_memory
end

function operations.claim_job(storage_id, pools, lease_seconds)
  call_volatile('HDEL', build_key('unanswered'), storage_id)
  local running_counts, used_memory = summarize_running_jobs()
  local id, owner = select_next_job(storage_id, running_counts)
  while id and not is_queued(id) do  -- An older release does not maintain the partitions.
    remove_from_partition(id, storage_id, owner)
    id, owner = select_next_job(storage_id, running_counts)
  end
  if not id then return nil end
  if tonumber(get_field('job', id, 'format')) > FORMAT then return 'newer' end
  -- No smaller job overtakes this one, which could starve it. An unused pool admits any job.
  for pool, capacity in pairs(cjson.decode(pools)) do
    if used_memory[pool] and used_memory[pool] + get_memory(id) > capacity then return nil end
  end
  dequeue_job(id)
  redis.call('HSET', build_key('turns'), owner, allocate_sequence_number())
  increment_job_field(id, 'attempt', 1)
  increment_job_field(id, 'attempts', 1)
  redis.call('HDEL', build_key('job', id), 'progress', 'has_saved')
  set_fields('job', id, 'status', 'running', 'started_at', now, 'pools', pools)
  redis.call('ZADD', build_key('leases'), now + lease_seconds, id)
  return read_record('job', id)
end

function operations.renew_lease(id, attempt, lease_seconds, progress)
  if not holds_lease(id, attempt) then return 0 end
  redis.call('ZADD', build_key('leases'), now + lease_seconds, id)
  set_fields('job', id, 'progress', progress)
  return 1
end

function operations.record_checkpoint(id, attempt)
  if holds_lease(id, attempt) then set_fields('job', id, 'has_saved', 1) end
end

function operations.is_job_active(id)
  return is_active(id) and 1 or 0
end

-- Idempotent, since a worker retries it after a lost reply.
function operations.finish_job(id, attempt, status, verdict, message, code)
  if holds_lease(id, attempt) then
    end_job(id, status, message, code)
    set_fields('job', id, 'verdict', verdict)
  end
  return has_status(id, attempt, status) and 1 or 0
end

function operations.release_job(id, attempt)
  if holds_lease(id, attempt) then
    increment_job_field(id, 'attempts', -1)
    enqueue_job(id)
  end
end

-- A message means that the error may be specific to this job, so it counts towards max_errors.
function operations.defer_job(id, attempt, as_orphan, max_errors, message, code)
  if not holds_lease(id, attempt) then return end
  if message and increment_job_field(id, 'faults', 1) >= tonumber(max_errors) then
    return end_job(id, 'failed', message, code)
  end
  set_fields('job', id, 'place', allocate_sequence_number())
  operations.release_job(id, attempt)
  if as_orphan == '1' then remove_from_partition(id, get_partition(id)) end
end

-- Scan up to scan_count queued jobs after the cursor. Return the next cursor, or '' at the end,
-- and those of the jobs that the workers of this storage cannot claim.
function operations.list_orphaned_jobs(storage_id, cursor, scan_count)
  redis.call('SADD', build_key('directories'), storage_id)
  local queued_key, claimable_key = build_key('queued'), build_key('in-line', storage_id)
  if redis.call('ZCARD', queued_key) == redis.call('ZCARD', claimable_key) then return {'', {}} end
  local ids = redis.call('ZRANGEBYSCORE', queued_key, '(' .. cursor, '+inf', 'LIMIT', 0, scan_count)
  local jobs = {}
  for _, id in ipairs(ids) do
    if not redis.call('ZSCORE', claimable_key, id) then
      local job = {id}
      for _, name in ipairs({'dataset_id', 'directory', 'start_from', 'start_attempt'}) do
        table.insert(job, get_field('job', id, name) or '')
      end
      table.insert(jobs, job)
    end
  end
  return {#ids == tonumber(scan_count) and redis.call('ZSCORE', queued_key, ids[#ids]) or '', jobs}
end

function operations.adopt_job(id, storage_id)
  if not is_queued(id) then return end
  remove_from_partition(id, get_partition(id))
  set_fields('job', id, 'directory', storage_id)
  redis.call('HDEL', build_key('job', id), 'progress')
  add_to_partition(id)
end

function operations.set_queued_progress(id, progress)
  if is_queued(id) then redis.call('HSETNX', build_key('job', id), 'progress', progress) end
end

function operations.fail_queued_job(id, message, code)
  if is_queued(id) then end_job(id, 'failed', message, code) end
end

-- A gap between reapings may mean that Redis was down, when no worker could renew its lease.
local function update_grace_period(lease_seconds)
  local state = redis.call('HMGET', build_key('reaper'), 'last', 'grace_ends')
  local last_reaped_at, grace_ends_at = unpack(state)
  if not last_reaped_at or now - last_reaped_at > lease_seconds / 2 then
    grace_ends_at = now + lease_seconds / 3
  end
  call_volatile('HSET', build_key('reaper'), 'last', now, 'grace_ends', grace_ends_at)
  return tonumber(grace_ends_at)
end

function operations.reap_expired_leases(lease_seconds, max_attempts, message, code)
  if now < update_grace_period(lease_seconds) then return {} end
  local expired_ids = redis.call('ZRANGEBYSCORE', build_key('leases'), '-inf', now)
  for _, id in ipairs(expired_ids) do
    increment_counter('lost_leases', 1)
    local has_checkpoint = get_field('job', id, 'has_saved')
    local exempt_count = increment_job_field(id, 'excused', has_checkpoint and 1 or 0)
    local counted_attempts = get_field('job', id, 'attempts') - exempt_count
    if not has_checkpoint and counted_attempts >= tonumber(max_attempts) then
      end_job(id, 'failed', message, code)
    else
      enqueue_job(id)
    end
  end
  return expired_ids
end
