"""The pulse template: each kind of pulse has a waveform on each channel, and each pulse its own size and time.

`fit` is the way in, and `model` is what it leaves. A row is one kind of pulse on one channel.
"""
