"""Tables to text, figures and one HTML page."""
