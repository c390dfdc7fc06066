"""The plan job: prevention planned from predicted risks alone (Pfeiffer & Gail, chapter 10)."""
