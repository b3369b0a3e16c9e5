"""The LDM-6 protocol, both ends, with no sockets and no knowledge of radar."""
