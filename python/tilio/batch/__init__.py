"""Many recordings at once: `python -m tilio.batch --help`."""
