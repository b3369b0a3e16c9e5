"""A real LDM-6 upstream for rehearsals, fed from Level II files or from simulated radars."""
