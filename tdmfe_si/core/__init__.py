"""What every step stands on: lineage, clocks, the timeline, base classes and stored fits."""
