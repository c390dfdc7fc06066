"""Models from data: regressions, attributable risks and recalibration, on the driver or in passes.

Start from `fitter.py`, which says what a fit is, and `registry.py`, which lists the fits. Each has a module:
`cox`, `piecewise`, `fine_gray`, `case_control`, `literature`, `recalibration`, `logistic_recalibration` and
`updating`. The other modules are what they share.
"""
