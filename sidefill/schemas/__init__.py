"""Pydantic models of what crosses a boundary, shared by the library, service and worker."""
