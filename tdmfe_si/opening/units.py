"""The units of voltage that files name, and the gain that a user gives where they name none."""

from tdmfe_neo.support.settings import check_number

# The keys are case-folded, which turns the micro sign into a Greek mu.
UV_PER_UNIT = {"v": 1e6, "volt": 1e6, "volts": 1e6, "mv": 1e3, "uv": 1.0, "\u03bcv": 1.0, "nv": 1e-3}
# A gain must be positive: zero would erase the signal.
_MIN_GAIN_TO_UV = 1e-12


def check_gain(gain_to_uv: float) -> float:
    """Return a user's gain as a float, if it is finite and positive."""
    return check_number("gain_to_uv", gain_to_uv, _MIN_GAIN_TO_UV)
