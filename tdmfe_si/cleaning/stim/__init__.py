"""The parts of stimulation artifact removal. docs/cleaning.md explains the method.

events, lines, given -> trains (when) -> layout, alternation, fit (what) -> block (subtract and fill)
"""
