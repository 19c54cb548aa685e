"""The nonlinear inversion of measured readings, on a job's own ground model and prior."""
