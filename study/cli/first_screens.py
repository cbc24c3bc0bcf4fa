"""What `--help` shows of each command: its examples, and the options that most users need."""

EXAMPLES = {
    "run": ("forwarding-b --scheme filtering --pricing midpoint",),
    "compare": ("forwarding-b", "forwarding-b -s aggregation --step 0.5 --step 0.1"),
    "sweep": ("lind-benders",),
    "reinforce": ("simbench-village", "mine --candidates offers.xlsx --interest 0.06"),
    "new": ("mine",),
    "import": (
        "1-MV-rural--2-sw --system --days 2016-07-25 --out july",
        "case9.m --system --feeder case33bw.m --bus 5 --out region",
    ),
    "prices": ("smard.csv --zone DE-LU --into mine/pool",),
    "generate": ("--transmission case9 --feeder case33bw --dsos 4 --out grid",),
    "cluster": ("my-year --days 8 --keep-peak --out my-days",),
    "check": ("mine",),
    "report": ("first --figures pdf",),
    "trace": ("first --agent dso69 --type ForwardedBids --full",),
    "audit": ("first --agent dso69",),
    "replay": ("first --agent dso69",),
    "baseline": (
        "readings.csv --method high --x 2 --y 3 --start 2030-03-14T17:00 --end 2030-03-14T19:00",
    ),
    "keys": ("pjm5 --out bundles",),
    "broker": ("bundles/broker --scheme exact --listen 0.0.0.0:5570",),
    "agent": ("bundles/tso --connect broker.example.org:5570",),
    "protocol": ("pjm5 --scheme exact",),
}

# A command that is not here shows all its options.
USUAL_OPTIONS = {
    "reinforce": "--candidates --top --interest --lifetime --per-year --scheme --out",
    "run": "--scheme --out --json --workers --pricing --settlement --step --strategy --ac-check "
    "--cost-split",
    "compare": "--scheme --out --json --pricing --settlement --step --strategy --ac-check "
    "--cost-split",
    "import": "--out --system --bids --feeder --bus --days --flexible-load",
    "generate": "--out --transmission --feeder --dsos --levels --grid-model --seed",
    "baseline": "--method --start --end --out --x --y --adjust --window --meter",
    "broker": "--scheme --listen --wait --out --json --pricing --timeout",
    "agent": "--connect --wait --out --plugin --strategy",
    "protocol": "--scheme",
}

WELCOME = """\
Usage: flexrelay COMMAND [OPTIONS]

Co-simulate TSO-DSO flexibility markets, with each party in its own process.

Start here:
  flexrelay compare forwarding-b --out first   Compare schemes on a bundled case
  flexrelay report first                       Draw that as first/report.html
  flexrelay new mine                           Write a scenario of your own
"""
USUAL_COMMANDS = ("run", "compare", "sweep", "report", "cases", "schemes", "new", "import", "check")
