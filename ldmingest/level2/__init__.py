"""NEXRAD Level II: keys, record framing, and what is inside the records. No I/O."""
