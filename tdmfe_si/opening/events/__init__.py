"""What a source holds beside its electrodes' samples: events, and channels of other streams."""
