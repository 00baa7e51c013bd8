"""What a queue is, and its file. Nothing here solves one."""
