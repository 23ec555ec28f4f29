-- Create, list and delete records.
--
--   list:{kind}:{owner}          zset   an owner's ids, by sequence number
--   dataset-jobs:{owner}:{id}    zset   the jobs of one data set, by sequence number
--   index-cursors                hash   by owner, the sequence number up to which jobs are in those
--   unused-uploads               zset   temporary data sets that no job has used, by creation time
--   request:{owner}:{key}        string the id and fingerprint for an idempotency key
--   store-id                     string the database id, which pairs these records with a storage

local IDEMPOTENCY_TTL_SECONDS = 24 * 3600
local INDEX_BATCH_SIZE = 500

local function is_owner(owner, kind, id)
  return get_field(kind, id, 'owner') == owner
end

local function index_job(owner, id)
  local dataset_id = get_field('job', id, 'dataset_id')
  local sequence_number = get_field('job', id, 'order')
  redis.call('ZADD', build_key('dataset-jobs', owner, dataset_id), sequence_number, id)
  redis.call('ZREM', build_key('unused-uploads'), dataset_id)
  if get_field('job', id, 'owns_dataset') == '1' and is_owner(owner, 'dataset', dataset_id) then
    set_fields('dataset', dataset_id, 'temporary', 1)
  end
end

-- Format 3 and below have no index. Redis is blocked during a call, so each call indexes one
-- batch of the owner's jobs. Return whether the index is complete.
local function advance_job_index(owner)
  local cursor = redis.call('HGET', build_key('index-cursors'), owner) or 0
  local ids = redis.call('ZRANGEBYSCORE', build_key('list', 'job', owner), '(' .. cursor, '+inf',
                         'LIMIT', 0, INDEX_BATCH_SIZE)
  if #ids == 0 then return true end
  -- At maxmemory, Redis lets a script allocate only if its first write is a removal.
  redis.call('HDEL', build_key('index-cursors'), owner)
  for _, id in ipairs(ids) do index_job(owner, id) end
  redis.call('HSET', build_key('index-cursors'), owner, get_field('job', ids[#ids], 'order'))
  return #ids < INDEX_BATCH_SIZE
end

-- Return the record that was created with this idempotency key, or nil.
function operations.find_replay(owner, kind, idempotency_key, fingerprint)
  if idempotency_key == '' then return nil end
  local entry = redis.call('GET', build_key('request', owner, idempotency_key))
  local id, stored_fingerprint = string.match(entry or '', '(%S+) (%S+)')
  if not (id and is_owner(owner, kind, id)) then return nil end
  local is_comparable = tonumber(get_field(kind, id, 'format')) == FORMAT
  if is_comparable and stored_fingerprint ~= fingerprint then return 'key-reused' end
  return read_record(kind, id)
end

local function insert_record(owner, kind, id, idempotency_key, fingerprint, ...)
  local sequence_number = allocate_sequence_number()
  set_fields(kind, id, 'format', FORMAT, 'id', id, 'owner', owner, 'order', sequence_number,
             'created_at', now, ...)
  redis.call('ZADD', build_key('list', kind, owner), sequence_number, id)
  if idempotency_key ~= '' then
    redis.call('SET', build_key('request', owner, idempotency_key), id .. ' ' .. fingerprint,
               'EX', IDEMPOTENCY_TTL_SECONDS)
  end
end

-- The variadic arguments are the names and values of the record's other fields.
function operations.create_dataset(owner, id, idempotency_key, fingerprint, ...)
  local replay = operations.find_replay(owner, 'dataset', idempotency_key, fingerprint)
  if replay then return replay end
  insert_record(owner, 'dataset', id, idempotency_key, fingerprint, ...)
  record_use('dataset', id)
  if get_field('dataset', id, 'temporary') == '1' then
    redis.call('ZADD', build_key('unused-uploads'), now, id)
  end
  return read_record('dataset', id)
end

function operations.create_job(owner, id, idempotency_key, fingerprint, dataset_id, start_from,
                               max_queued, ...)
  local replay = operations.find_replay(owner, 'job', idempotency_key, fingerprint)
  if replay then return replay end
  if not is_owner(owner, 'dataset', dataset_id) then return 'no-dataset' end
  if start_from ~= '' and not is_owner(owner, 'job', start_from) then return 'no-job' end
  local queued_count = redis.call('SCARD', build_key('queued', owner))
  if queued_count >= tonumber(max_queued) then return 'queue-full' end
  insert_record(owner, 'job', id, idempotency_key, fingerprint, 'dataset_id', dataset_id,
                'attempt', 0, 'attempts', 0,
                'files', get_field('dataset', dataset_id, 'files') or '{}', ...)
  if not advance_job_index(owner) then index_job(owner, id) end
  redis.call('SADD', build_key('active', 'dataset', dataset_id), id)
  if start_from ~= '' then
    set_fields('job', id, 'start_from', start_from,
               'start_attempt', get_field('job', start_from, 'attempt'))
    redis.call('SADD', build_key('active', 'job', start_from), id)
  end
  enqueue_job(id)
  return read_record('job', id)
end

function operations.get_record(owner, kind, id)
  return is_owner(owner, kind, id) and read_record(kind, id) or 'no-' .. kind
end

-- Scan up to scan_count records. Return the next cursor, or '' at the end, and the matches.
function operations.list_records(owner, kind, cursor, limit, scan_count, statuses, dataset_id)
  local index_key = build_key('list', kind, owner)
  if dataset_id then
    if not advance_job_index(owner) then return 'incomplete' end
    index_key = build_key('dataset-jobs', owner, dataset_id)
  end
  local ids = redis.call('ZREVRANGEBYSCORE', index_key, '(' .. cursor, '-inf',
                         'LIMIT', 0, scan_count)
  local matches = {}
  for _, id in ipairs(ids) do
    if statuses == '' or string.find(statuses, get_field(kind, id, 'status'), 1, true) then
      table.insert(matches, read_record(kind, id))
      if #matches == tonumber(limit) then break end
    end
  end
  return {#ids == tonumber(scan_count) and get_field(kind, ids[#ids], 'order') or '', matches}
end

function operations.cancel_job(owner, id)
  if not is_owner(owner, 'job', id) then return 'no-job' end
  if is_active(id) then end_job(id, 'cancelled') end
  return read_record('job', id)
end

local function remove_record(owner, kind, id)
  redis.call('DEL', build_key(kind, id))
  redis.call('ZREM', build_key('list', kind, owner), id)
  redis.call('ZREM', build_key('idle'), kind .. ':' .. id)
  increment_counter('deletions', 1)
end

local function delete_dataset(owner, id)
  remove_record(owner, 'dataset', id)
  redis.call('ZREM', build_key('unused-uploads'), id)
  return {'datasets/' .. id .. '.npz'}
end

local function delete_job(owner, id)
  if not advance_job_index(owner) then return 'incomplete' end
  redis.call('ZREM', build_key('leases'), id)  -- A removal goes first, for a Redis at maxmemory.
  if is_active(id) then end_job(id, 'cancelled') end
  local dataset_id, attempt = get_field('job', id, 'dataset_id'), get_field('job', id, 'attempt')
  local index_key = build_key('dataset-jobs', owner, dataset_id)
  redis.call('ZREM', index_key, id)
  remove_record(owner, 'job', id)
  local file_keys = {}
  if get_field('dataset', dataset_id, 'temporary') == '1' and redis.call('ZCARD', index_key) == 0 then
    file_keys = delete_dataset(owner, dataset_id)
  end
  table.insert(file_keys, 'results/' .. id .. '.' .. attempt .. '.npz')
  table.insert(file_keys, 'checkpoints/' .. id .. '.npz')
  return file_keys
end

-- Return the keys of the files that belonged to the deleted records.
function operations.delete_record(owner, kind, id)
  if not is_owner(owner, kind, id) then return 'no-' .. kind end
  if redis.call('EXISTS', build_key('active', kind, id)) == 1 then return 'in-use' end
  return (kind == 'job' and delete_job or delete_dataset)(owner, id)
end

function operations.delete_unused_upload(owner, id)
  return redis.call('ZSCORE', build_key('unused-uploads'), id) and delete_dataset(owner, id) or {}
end

-- Delete up to `limit` records that have been in `index`, which is idle or unused-uploads, for
-- max_age seconds. Return whether more may remain, and the keys of the records' files.
function operations.expire_records(index, max_age, limit)
  local index_key, file_keys = build_key(index), {}
  local entries = redis.call('ZRANGEBYSCORE', index_key, '-inf', now - max_age, 'LIMIT', 0, limit)
  for _, entry in ipairs(entries) do
    local kind, id = string.match(entry, '(%a+):(.+)')
    if not kind then kind, id = 'dataset', entry end
    local reply = operations.delete_record(get_field(kind, id, 'owner') or '', kind, id)
    if reply == 'incomplete' then return {1, file_keys} end
    -- A record that is in use is indexed again when the job that uses it ends.
    redis.call('ZREM', index_key, entry)
    for _, file_key in ipairs(type(reply) == 'table' and reply or {}) do
      table.insert(file_keys, file_key)
    end
  end
  return {#entries == tonumber(limit) and 1 or 0, file_keys}
end

function operations.get_database_id(default)
  if redis.call('EXISTS', build_key('store-id')) == 0 then
    redis.call('SET', build_key('store-id'), default)
  end
  return {redis.call('GET', build_key('store-id'))}
end

local function is_unreferenced(file_key)
  local dataset_id = string.match(file_key, '^datasets/(%x+)%.npz$')
  if dataset_id then return not get_field('dataset', dataset_id, 'id') end
  local job_id, attempt = string.match(file_key, '^results/(%x+)%.(%d+)%.npz$')
  if job_id then
    return not (has_status(job_id, attempt, 'succeeded') or holds_lease(job_id, attempt))
  end
  job_id = string.match(file_key, '^checkpoints/(%x+)%.npz$')
  return job_id and not is_active(job_id)  -- A file with an unknown name is never deleted.
end

function operations.filter_unreferenced_files(...)
  local unreferenced = {}
  for _, file_key in ipairs({...}) do
    if is_unreferenced(file_key) then table.insert(unreferenced, file_key) end
  end
  return unreferenced
end
