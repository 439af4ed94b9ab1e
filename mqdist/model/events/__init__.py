"""The event-time model: Hawkes and ZHawkes point processes with exponential kernels.

This is the paper's MQHawkes process, of which the bar-by-bar equation is the coarse-grained form.
Start at `model`, which states the intensity. `thinning` simulates it, `likelihood` scores a record
of events, `fitting` maximises that score, and `binning` turns events into bars. Users reach all of
it through `mqdist.events`.
"""
