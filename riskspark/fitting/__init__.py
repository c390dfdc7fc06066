"""Models from data: regressions, attributable risks and recalibration, on the driver or in passes."""
