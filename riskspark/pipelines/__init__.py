"""Jobs from start to finish: read, score, fold, write."""
