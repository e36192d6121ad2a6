"""A whole config over years of history: the daemon's engine, on the data's own clock."""
