"""A model turns people into hazards, or failing that into risks.

`base` states the contract that every model keeps, and `hazards` what a model answers with. `catalogue` lists
the types that a job can name. `fitted` holds the models that a fit makes and saves.
"""
