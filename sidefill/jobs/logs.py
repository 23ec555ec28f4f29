"""Log one JSON object per line to standard error."""

import logging

from pythonjsonlogger.json import JsonFormatter


def configure_logs() -> None:
    handler = logging.StreamHandler()
    names = {"levelname": "level", "name": "logger", "timestamp": "time"}
    fields = "{levelname}{name}{process}{message}"
    handler.setFormatter(JsonFormatter(fields, style="{", rename_fields=names, timestamp=True))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.captureWarnings(True)
    for package in ("sidefill", "sidefill_service", "sidefill_worker", "sidefill_cli"):
        logging.getLogger(package).setLevel(logging.INFO)
