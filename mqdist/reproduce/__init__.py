"""The synthetic experiments of the paper's Appendix A, run by every method that applies."""
