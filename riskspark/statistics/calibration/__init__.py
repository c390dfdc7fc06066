"""Whether a model predicts as many events as were observed."""
