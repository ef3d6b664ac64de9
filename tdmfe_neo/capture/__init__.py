"""Import dumps and tables of the chip's codes into .tdmfe files.

A *port* is one of the chip's outputs: `words` in Mode-1, `adc` and `arl` (the correction) in Mode-2. A *word* is a
number as the capture stores it, and a *code* is the signed value that it stands for. The `layout` says how the one
becomes the other. Both travel in `pieces`, through these modules in turn:

1. `source` picks a reader for each file: `binary` (with `packets`), `text_codes` or `array_codes`. The last two share
   `code_tables`, and all three leave a capture's own counter to `counters`. For text, `text_columns` and `clocks`
   say what the columns hold, and `sigrok`, `transfers` and `byte_tables` read what logic analysers export.
2. `codes` turns words into codes.
3. `checked_codes` refuses codes that fail the `checks` (with `loop_law`, `channel_order` and `slips`), and asks
   `layout_search` which layout would fit.
4. `importer` writes the file, with what `sidecars` reads from the files beside the capture.
"""
