"""Text, tables, settings, outputs, progress and kernels: helpers that know nothing about a chip."""
