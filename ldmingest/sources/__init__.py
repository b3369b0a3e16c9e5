"""Where products come from: LDM upstreams, pushes, inserts, standard input and the two public buckets."""
