"""The synthetic experiments of the paper's Appendix A, run by every method that applies.

Start at `experiments`, which has the paper's processes. `recovery` simulates and fits each of them,
and `report` sets the estimates beside the truth. `mqdist reproduce` runs them all.
"""
