"""A waveform that fills its cycle: a mean waveform, and whatever drift of its harmonics stands above the background.

Each harmonic's amplitude is measured every few cycles. That series is followed from slow to quick, and at each pace
only as far as it exceeds its own noise at that moment. So a steady line costs a sliver of the spectrum, a ramp is
followed while it lasts, and no notch is cut.
"""
