"""Arithmetic on whole numbers that stays exact, however large they are."""


def divide_up(dividend: int, divisor: int) -> int:
    """The quotient, rounded up."""
    return -(-dividend // divisor)
