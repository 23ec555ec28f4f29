"""One module for each topic, which builds its sections and its headline sentences."""
