"""Whether a model gives higher risks to those who get the disease."""
