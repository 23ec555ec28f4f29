"""What the API and the worker share: records and the queue in Redis, webhooks, and settings."""
