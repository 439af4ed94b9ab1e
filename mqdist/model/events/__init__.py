"""The event-time model: Hawkes and ZHawkes point processes with exponential kernels."""
