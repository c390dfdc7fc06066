"""What the reports of all kinds of job share: the frames of page and summary, tables, charts and wording.

A report is made from a run's aggregate tables alone. Nothing here knows a kind of job by name: each kind hands
the frames a `KindReport`.
"""
