"""Print the Markdown tables of the README and docs/benchmark-results.md, from a run of `tdmfe benchmark`.

The real recordings are scored too, into the run's folder, where a second call finds their results.
CONTRIBUTING.md credits each recording.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from common import real_dbs
from real_recordings import read_sweeps

import tdmfe_si as ts
from tdmfe_si.benchmark import rows as ranking
from tdmfe_si.benchmark.results_tables import DESTROYS_MARK, overview_table
from tdmfe_si.views.tables import format_number

# Every built-in method of ours has a name that starts like this.
OURS = "tdmfe"
BASELINES = ("none", "zeros")
# Each real recording, with its nominal rate if it lists no pulses. The two without stimulation have nothing to rank.
REAL_RATES_HZ = {
    "ecog_lfp_data": 130,
    "dbs_stn": 130,
    "spinal_emg": 30,
    "ccep_small": None,
    "ccep_ringing": None,
    "epsc_bursts": None,
    "fepsp_bursts": None,
    "fepsp_currents": None,
}
# The scores on which a loss is listed, each with the value that is ideal.
IDEALS = {"error_uv": 0, "broadband_error_uv": 0, "evoked_error": 0, "spike_recall": 1, "spike_precision": 1}
IDEALS |= {"locked_residue_uv": 0, "added_signal_error_uv": 0}


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        row |= {key: float(row[key]) if row[key] else None for key in (*IDEALS, "floor_uv", "time_s")}
        row["destroys_signal"] = row["destroys_signal"] == "True"
    return rows


def score_real(name, arguments):
    if name == "ecog_lfp_data":
        recording, times_s = real_dbs(arguments.data), None
    else:
        recording, times_s = read_sweeps(arguments.data / "stimulation" / f"{name}.npz")
    rate_hz = REAL_RATES_HZ[name]
    results = ts.run_benchmark(
        arguments.folder / "real" / name,
        recording=recording,
        pulse_times_s=None if rate_hz else times_s,
        rate_hz=rate_hz,
        methods=arguments.method,
        seeds=[0],
        n_jobs=arguments.jobs,
        progress_bar=True,
    )
    return [row | {"scenario": name} for row in results.rows]


def print_table(title, headings, lines):
    print(f"### {title}\n")
    for cells in (headings, ["---"] * len(headings), *lines):
        print("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    print()


def cases(rows):
    """The rows of each scenario on each front-end, by method."""
    for scenario, scenario_rows in ranking.grouped(rows, "scenario").items():
        by_front_end = ranking.grouped(scenario_rows, "front_end")
        for front_end, own in by_front_end.items():
            yield scenario if len(by_front_end) == 1 else f"{scenario} on {front_end}", own


def our_methods(rows):
    return [name for name in ranking.grouped(rows, "method") if name.startswith(OURS)]


def rivals(rows):
    """The rows of each other method that ran, the best first. One that destroys the signal still counts."""
    return [own for own in ranking.ranked(rows) if not own[0]["method"].startswith(OURS) and not ranking.trouble(own)]


def mean(rows, key):
    values = ranking.values_of(rows, key)
    return float(np.mean(values)) if values else None


def cell(rows):
    if not rows or ranking.trouble(rows):
        return "did not run"
    text = format_number(mean(rows, "error_uv")) + (DESTROYS_MARK if ranking.destroys_signal(rows) else "")
    return ", ".join(filter(None, [ranking.worst_verdict(rows), text]))


def print_summary(title, rows):
    lines = []
    for name, own in cases(rows):
        by_method = ranking.grouped(own, "method")
        best = next((each for each in rivals(own) if each[0]["method"] not in BASELINES), None)
        peer = f"{cell(best)} (`{best[0]['method']}`)" if best else cell(best)
        ours = [cell(by_method.get(method)) for method in our_methods(rows)]
        lines.append([name, *(cell(by_method.get(method)) for method in BASELINES), peer, *ours])
    print_table(title, ["Case", "Untreated", "All zeros", "Best peer", *our_methods(rows)], lines)


def losses(ours, others):
    """Yield the score, our figure, and the best rival with its figure, wherever that shows as better."""
    if ranking.trouble(ours):
        yield "running", ranking.trouble(ours), "", ""
        return
    if ranking.destroys_signal(ours):
        yield "signal kept", "under half", "", ""
    if others and ranking.verdict_place(ranking.worst_verdict(others[0])) < ranking.verdict_place(
        ranking.worst_verdict(ours)
    ):
        yield "verdict", ranking.worst_verdict(ours), others[0][0]["method"], ranking.worst_verdict(others[0])
    for key, ideal in IDEALS.items():
        # All zeros has no residue, and no treatment returns any signal, so those are no rivals on half of a score.
        is_half = key in ("locked_residue_uv", "added_signal_error_uv")
        scored = [own for own in others if not (is_half and own[0]["method"] in BASELINES)]
        figures = {own[0]["method"]: mean(own, key) for own in scored if mean(own, key) is not None}
        our_figure = mean(ours, key)
        if figures and our_figure is not None:
            winner = min(figures, key=lambda method: abs(figures[method] - ideal))
            shown = format_number(our_figure), format_number(figures[winner])
            if abs(figures[winner] - ideal) < abs(our_figure - ideal) and shown[0] != shown[1]:
                yield key, shown[0], winner, shown[1]


def print_losses(rows):
    lines = [
        [name, method, *loss]
        for name, own in cases(rows)
        for method in our_methods(own)
        for loss in losses(ranking.grouped(own, "method")[method], rivals(own))
    ]
    print_table("Every loss", ["Case", "Method", "Score", "Ours", "Best other method", "Theirs"], lines)


def print_times(rows):
    lines = [[method, format_number(mean(own, "time_s"))] for method, own in ranking.grouped(rows, "method").items()]
    print_table("Time", ["Method", "Mean time of a simulated trial (s)"], lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="The folder of a finished run.")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="The folder of real recordings.")
    parser.add_argument("--real", nargs="*", choices=REAL_RATES_HZ, default=REAL_RATES_HZ, help="By default, all.")
    parser.add_argument("--method", action="append", help="A method for the real recordings. By default, all.")
    parser.add_argument("--jobs", type=int, help="Local processes. By default, one a core.")
    arguments = parser.parse_args()
    if not (arguments.folder / "results.csv").is_file():
        parser.error(f"{arguments.folder} has no results.csv. Run `tdmfe benchmark {arguments.folder}` first.")
    simulated = read_rows(arguments.folder / "results.csv")
    real = [row for name in arguments.real for row in score_real(name, arguments)]
    print_summary("Simulations: error in 1-200 Hz, µV rms", simulated)
    if real:
        print_summary("Real recordings: verdict and combined error, µV rms", real)
    overview = overview_table(simulated)
    print_table("Every method on the simulations", overview.columns, overview.rows)
    print_losses(simulated + real)
    print_times(simulated)
    print(f"The mark{DESTROYS_MARK} means that the method keeps under half of the signal.")
