"""The Celery worker, which claims queued jobs and fits them."""
