"""Assets, learning and alarms: blocks, commands and the time in; results and events out. No I/O or clock."""
