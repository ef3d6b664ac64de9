"""When the pulses come, and which of them are alike.

Given times, the file's markers, sharp transients and a comb in the spectrum each propose pulses. `proposals` is
the way in.
"""
