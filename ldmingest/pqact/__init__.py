"""pqact: runs a site's pqact.conf on every product, without the original's hazards."""
