"""The loop that gives the engine a real clock, and all that it reads from and writes to."""
