"""The sampler: one kernel per conditional, the scan, the warm start and the diagnostics."""
