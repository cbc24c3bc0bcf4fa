"""How large a scenario may be. Each limit is far above real use, and stops a wrong file early."""

MAX_FILE_BYTES = 256 * 2**20
MAX_PUBLIC_BYTES = 16 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
MAX_BUSES = 1_000_000
MAX_AGENTS = 20_000
# A leap year has 35,136 quarter-hours, and 105,408 periods of five minutes.
MAX_PERIODS = 200_000
# Solvers work to about 1e-8, and beside larger numbers that is lost in rounding.
MAX_MAGNITUDE = 1e9
