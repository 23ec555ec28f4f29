-- The schedule of webhook deliveries.
--
--   webhooks    zset   ended jobs with a pending delivery, by due time

local MAX_SCANNED_WEBHOOKS = 5000

-- The variadic arguments are the hosts, or hosts with paths, to skip.
function operations.claim_webhook(lease_seconds, ...)
  local is_excluded = {}
  for _, receiver in ipairs({...}) do is_excluded[receiver] = true end
  local due_ids = redis.call('ZRANGEBYSCORE', build_key('webhooks'), '-inf', now,
                             'LIMIT', 0, MAX_SCANNED_WEBHOOKS)
  for _, id in ipairs(due_ids) do
    local receiver = get_field('job', id, 'receiver')
    if not receiver then  -- The job was deleted.
      redis.call('ZREM', build_key('webhooks'), id)
    elseif not (is_excluded[receiver] or is_excluded[string.match(receiver, '[^/]*')]) then
      redis.call('ZADD', build_key('webhooks'), now + lease_seconds, id)
      increment_job_field(id, 'webhook_attempts', 1)
      return {receiver, read_record('job', id)}
    end
  end
end

function operations.record_delivery(id, attempt, status, http_status, message, backoff)
  if get_field('job', id, 'webhook_attempts') ~= attempt then return end
  local retry_at = status == 'pending' and now + backoff or ''
  set_fields('job', id, 'webhook_status', status, 'webhook_last_status', http_status,
             'webhook_error', message, 'webhook_last_attempt_at', now,
             'webhook_next_attempt_at', retry_at)
  if retry_at == '' then
    redis.call('ZREM', build_key('webhooks'), id)
  else
    redis.call('ZADD', build_key('webhooks'), retry_at, id)
  end
end
