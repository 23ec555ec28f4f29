"""The FastAPI service. It validates, stores and serves, and never fits."""
