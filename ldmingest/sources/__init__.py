"""Where products come from: LDM upstreams, pushes, standard input and the public chunks bucket."""
