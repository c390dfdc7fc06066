"""Models of risk from a family tree.

`segregation.py` has what they all share, and is the place to start. `claus.py` and `brca.py` have the two
models that use nothing else; Tyrer-Cuzick adds a third gene and risk factors to the second.
"""
