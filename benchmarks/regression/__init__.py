"""Compare the working tree with a git revision, by default the latest release."""
