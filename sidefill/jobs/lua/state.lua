-- The job state machine. The other files of this directory follow this one in a single script,
-- whose first argument names one atomic operation. Key and field names are a stored format.
--
--   {kind}:{id}           hash   a record, where kind is dataset or job
--   order                 string the sequence number of the latest creation or claim
--   queued                zset   queued jobs, by sequence number
--   queued:{owner}        set    the queued jobs of one owner
--   in-line:{storage}     zset   the queued jobs that the workers of one storage may claim
--   line:{storage}:{owner} zset  the same, for one owner
--   owners:{storage}      set    the owners that have such jobs
--   leases                zset   running jobs, by the expiry of their lease
--   active:{kind}:{id}    set    the queued and running jobs that use a data set or a job's result
--   idle                  zset   data sets and ended jobs, as {kind}:{id}, by time of last use
--   tallies               hash   counters

local FORMAT = 4

local server_time = redis.call('TIME')  -- All hosts share this clock.
local now = server_time[1] + server_time[2] / 1e6
local operations = {}

local function build_key(...)
  return 'sidefill:' .. table.concat({...}, ':')
end

-- Write without persistence, for values that are refreshed often. An idle service then does no I/O.
local function call_volatile(...)
  redis.set_repl(redis.REPL_NONE)
  redis.call(...)
  redis.set_repl(redis.REPL_ALL)
end

local function get_field(kind, id, name)
  return redis.call('HGET', build_key(kind, id), name)
end

local function set_fields(kind, id, ...)
  redis.call('HSET', build_key(kind, id), ...)
end

local function increment_job_field(id, name, amount)
  return redis.call('HINCRBY', build_key('job', id), name, amount)
end

local function read_record(kind, id)
  return redis.call('HGETALL', build_key(kind, id))
end

local function allocate_sequence_number()
  return redis.call('INCR', build_key('order'))
end

local function is_queued(id)
  return get_field('job', id, 'status') == 'queued'
end

local function is_active(id)
  return is_queued(id) or get_field('job', id, 'status') == 'running'
end

local function has_status(id, attempt, status)
  return get_field('job', id, 'status') == status and get_field('job', id, 'attempt') == attempt
end

local function holds_lease(id, attempt)
  return has_status(id, attempt, 'running')
end

local function increment_counter(name, amount)
  redis.call('HINCRBYFLOAT', build_key('tallies'), name, amount)
end

local function record_use(kind, id)
  redis.call('ZADD', build_key('idle'), now, kind .. ':' .. id)
end

-- A job of an older format has no storage id until an API adopts it.
local function get_partition(id)
  return get_field('job', id, 'directory') or '', get_field('job', id, 'owner')
end

local function add_to_partition(id)
  local position = get_field('job', id, 'place') or get_field('job', id, 'order')
  local storage_id, owner = get_partition(id)
  if storage_id == '' then return end
  redis.call('ZADD', build_key('in-line', storage_id), position, id)
  redis.call('ZADD', build_key('line', storage_id, owner), position, id)
  redis.call('SADD', build_key('owners', storage_id), owner)
end

local function remove_from_partition(id, storage_id, owner)
  redis.call('ZREM', build_key('in-line', storage_id), id)
  redis.call('ZREM', build_key('line', storage_id, owner), id)
  if redis.call('EXISTS', build_key('line', storage_id, owner)) == 0 then
    redis.call('SREM', build_key('owners', storage_id), owner)
  end
end

local function dequeue_job(id)
  remove_from_partition(id, get_partition(id))
  redis.call('ZREM', build_key('queued'), id)
  redis.call('SREM', build_key('queued', get_field('job', id, 'owner')), id)
end

local function enqueue_job(id)
  redis.call('SADD', build_key('queued', get_field('job', id, 'owner')), id)
  set_fields('job', id, 'status', 'queued')
  redis.call('HDEL', build_key('job', id), 'progress')
  redis.call('ZREM', build_key('leases'), id)
  redis.call('ZADD', build_key('queued'), get_field('job', id, 'order'), id)
  add_to_partition(id)
end

local function release_input(job_id, kind, id)
  redis.call('SREM', build_key('active', kind, id), job_id)
  record_use(kind, id)
end

local function end_job(id, status, message, code)
  dequeue_job(id)
  set_fields('job', id, 'status', status, 'error', message or '', 'error_code', code or '',
             'finished_at', now)
  redis.call('ZREM', build_key('leases'), id)
  release_input(id, 'dataset', get_field('job', id, 'dataset_id'))
  local start_from = get_field('job', id, 'start_from')
  if start_from then release_input(id, 'job', start_from) end
  if get_field('job', id, 'receiver') then redis.call('ZADD', build_key('webhooks'), now, id) end
  record_use('job', id)
  increment_counter(status, 1)
  if status == 'succeeded' then
    local seconds = math.max(now - get_field('job', id, 'started_at'), 0.001)
    increment_counter('seconds', seconds)
    increment_counter('under:' .. math.ceil(math.log(seconds) / math.log(2)), 1)
  end
  redis.pcall('PUBLISH', build_key('ended'), id)  -- If the ACL denies the channel, the API polls.
end
