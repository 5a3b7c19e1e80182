"""One stream: its file, its semaphores, and how compiled code reads and writes it."""
