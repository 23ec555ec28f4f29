-- Heartbeats, health checks and metrics.
--
--   reports       hash   by worker process, its latest heartbeat and that heartbeat's expiry
--   directories   set    the ids of the storages that an API has used
--   unanswered    hash   by storage, since when jobs have been queued despite an idle worker

function operations.record_heartbeat(pid, ttl_seconds, host, storage_id, message)
  local heartbeat = cjson.encode({host, storage_id, message, now + ttl_seconds})
  call_volatile('HSET', build_key('reports'), host .. ':' .. pid, heartbeat)
end

function operations.list_heartbeats()
  local heartbeats, entries = {}, redis.call('HGETALL', build_key('reports'))
  for index = 1, #entries, 2 do
    local heartbeat = cjson.decode(entries[index + 1])
    local expires_at = table.remove(heartbeat)
    if expires_at > now then
      table.insert(heartbeats, heartbeat)
    else
      call_volatile('HDEL', build_key('reports'), entries[index])
    end
  end
  return heartbeats
end

-- Return the counts by storage, and their total.
local function count_healthy_workers()
  local counts, total = {}, 0
  for _, heartbeat in ipairs(operations.list_heartbeats()) do
    local _, storage_id, message = unpack(heartbeat)
    if message == '' then counts[storage_id], total = (counts[storage_id] or 0) + 1, total + 1 end
  end
  return counts, total
end

function operations.is_foreign_storage(storage_id)
  local is_in_use = redis.call('EXISTS', build_key('directories'), build_key('queued')) > 0
  return is_in_use and 1 - redis.call('SISMEMBER', build_key('directories'), storage_id) or 0
end

function operations.count_missing_wake_ups(broker_queue)
  local required_count, running_count = 0, redis.call('ZCARD', build_key('leases'))
  local worker_counts = count_healthy_workers()
  for storage_id, worker_count in pairs(worker_counts) do
    local queued_count = redis.call('ZCARD', build_key('in-line', storage_id))
    required_count = required_count + math.min(queued_count, worker_count)
    if queued_count > 0 and worker_count > running_count then
      call_volatile('HSETNX', build_key('unanswered'), storage_id, now)
    else
      call_volatile('HDEL', build_key('unanswered'), storage_id)
    end
  end
  return required_count - redis.call('LLEN', build_key(broker_queue))
end

function operations.get_stall_seconds(storage_id)
  return now - (redis.call('HGET', build_key('unanswered'), storage_id) or now)
end

function operations.get_counters()
  local _, worker_count = count_healthy_workers()
  return {'queued', redis.call('ZCARD', build_key('queued')),
          'running', redis.call('ZCARD', build_key('leases')),
          'workers', worker_count, unpack(redis.call('HGETALL', build_key('tallies')))}
end

-- Write each data type, to detect missing permissions before a job does. The first write fails if
-- Redis is at maxmemory, where the size of the argument `padding` counts as used memory.
function operations.probe_writes(padding)
  local probe_key = build_key('probe')
  for _, command in ipairs({{'SET', #padding}, {'HSET', 1, 1}, {'SADD', 1}, {'ZADD', 1, 1}}) do
    call_volatile(command[1], probe_key, unpack(command, 2))
    call_volatile('DEL', probe_key)
  end
  redis.call('ZDIFF', 1, probe_key)  -- This fails before Redis 6.2, the oldest supported version.
end

return operations[ARGV[1]](unpack(ARGV, 2))
