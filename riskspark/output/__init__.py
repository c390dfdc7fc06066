"""What a run stores: the tables' columns, the order of commits, and disclosure control."""
