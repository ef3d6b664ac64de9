"""Redraw the pictures of the README and of docs/cleaning.md: `python benchmarks/pictures.py`.

They show ECoG and LFP under deep brain stimulation, from Binns and Merk's PyPARRM, which must be installed.
"""

from importlib import resources
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from scipy import signal

import tdmfe_si as ts

DOCS = Path(__file__).resolve().parents[1] / "docs"
SAMPLING_RATE_HZ = 1000
SHOWN_FRAMES = slice(5000, 5500)
BEFORE_COLOUR, AFTER_COLOUR = "#c8553d", "#1f5fa8"
# A Kaiser window this steep keeps a line of 80 dB from leaking into the spectrum beside it.
WINDOW, WINDOW_FRAMES = ("kaiser", 18), 4000
# A palette of this size keeps a picture under 100 kB.
NUM_COLOURS = 64


def draw_before_and_after(recording, cleaned):
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    axes = figure.subplot_mosaic([["Before", "spectrum"], ["After", "spectrum"]], width_ratios=(3, 2))
    for name, each, colour in (("Before", recording, BEFORE_COLOUR), ("After", cleaned, AFTER_COLOUR)):
        trace_uv = each.get_traces(return_in_uV=True)[:, 0]
        axes[name].plot(each.get_times()[SHOWN_FRAMES], trace_uv[SHOWN_FRAMES], color=colour, linewidth=0.8)
        axes[name].set_title(name, loc="left", color=colour)
        axes[name].set_ylabel("µV")
        spectrum = signal.welch(trace_uv, SAMPLING_RATE_HZ, WINDOW, WINDOW_FRAMES)
        axes["spectrum"].semilogy(*spectrum, color=colour, linewidth=0.8, label=name)
    axes["Before"].tick_params(labelbottom=False)
    axes["After"].set_title("Note the finer scale", loc="right", fontsize="small")
    axes["After"].set_xlabel("Time (s)")
    axes["spectrum"].set(xlabel="Frequency (Hz)", ylabel="Power (µV²/Hz)")
    axes["spectrum"].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    for each in axes.values():
        each.spines[["top", "right"]].set_visible(False)
        each.margins(x=0)
    figure.savefig(DOCS / "real-dbs.png", dpi=110)


def main():
    path = resources.files("pyparrm") / "data" / "example_data" / "ecog_lfp_data.npy"
    recording = ts.open_recording(path, sampling_rate_hz=SAMPLING_RATE_HZ, gain_to_uv=1000)
    cleaned = ts.remove_stim_artifacts(recording, rate_hz=130)
    print(ts.assess_cleaning(recording, cleaned))
    draw_before_and_after(recording, cleaned)
    ts.plot_cleaning(recording, cleaned, file_path=DOCS / "plot-cleaning.png", overwrite=True)
    for name in ("real-dbs.png", "plot-cleaning.png"):
        Image.open(DOCS / name).convert("RGB").quantize(NUM_COLOURS, Image.Quantize.FASTOCTREE).save(DOCS / name)


if __name__ == "__main__":
    main()
