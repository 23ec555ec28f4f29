"""The linear mixed model of a designed experiment, which gives adjusted means."""
