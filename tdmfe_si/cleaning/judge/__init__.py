"""Whether a cleaning worked, from the traces before and after and the pulses' times alone.

It knows nothing of any model, so it judges anybody's method. `judge` is the way in.
"""
