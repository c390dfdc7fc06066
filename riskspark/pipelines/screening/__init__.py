"""The screening job: risk at one exam, and over several rounds by screening interval."""
