"""The httpx SDK."""
