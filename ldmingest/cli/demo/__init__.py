"""`ldmingest demo`: simulated radars, and the feed that carries them to the real daemon."""
