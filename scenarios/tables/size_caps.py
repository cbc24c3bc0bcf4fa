"""How large a scenario may be. Each limit is far above real use, and stops a wrong file early."""

MAX_FILE_BYTES = 256 * 2**20
MAX_PUBLIC_BYTES = 16 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
MAX_BUSES = 1_000_000
# Under N-1, eight bytes for each outage and each limit that it may break.
MAX_OUTAGE_PAIRS = 100_000_000
MAX_AGENTS = 20_000
# A leap year has 35,136 quarter-hours, and 105,408 periods of five minutes.
MAX_PERIODS = 200_000
# Solvers work to about 1e-8, and beside larger numbers that is lost in rounding.
MAX_MAGNITUDE = 1e9


def odd_set_point(key: str, v_pu: float) -> str:
    """Why no grid is held at this voltage, or nothing if one may be."""
    return "" if 0.5 <= v_pu <= 1.5 else f"{key} is per unit, from 0.5 to 1.5, and not {v_pu:g}"
