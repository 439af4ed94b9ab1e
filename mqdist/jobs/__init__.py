"""What people launch: prepare, fit, ingest, calibrate, back-fill and evaluate."""
