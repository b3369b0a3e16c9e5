"""What every part shares to run in a process: the gate, back-off, children, the log, sockets and text files."""
