"""What outlives the process: monitors' state and undelivered messages, in one SQLite file."""
