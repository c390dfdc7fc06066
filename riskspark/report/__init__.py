"""Tables to text for people."""
