"""A model turns people into hazards, or failing that into risks."""
