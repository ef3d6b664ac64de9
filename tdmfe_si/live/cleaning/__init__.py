"""Causal removal of stimulation artifacts.

The model is the offline cleaner's: a template of splines and exponentials, a size and a delay for each pulse, and a
variance for what the template misses. Here it is learnt from the past alone. Frames are cleaned in hops at fixed
places, each with the same view ahead, so that no result depends on how the stream was cut.

Arrays are (frames, channels) in µV, and frames count from the stream's first.
"""
