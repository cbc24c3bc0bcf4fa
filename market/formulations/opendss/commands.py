"""Which of a script's commands reach the engine: those that describe the circuit.

The others would start a program, load a library, write a file or step through time.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from ...errors import InputError

Pairs = Sequence[tuple[str, str]]

MISSING = """needs the OpenDSS extra; in a clone, run: pip install '.[opendss]'"""
NEW_OR_EDIT = ("new", "edit", "batchedit")
MORE = ("more", "m", "~")
COORDINATES = ("buscoords", "latlongcoords")
_BUILDING = {
    *("select", "solve", "enable", "disable", "reset", "set", "open", "close", "clear", "clearall"),
    *("calcvoltagebases", "setkvbase", "buildy", "init", "allocateloads", "makebuslist", "remove"),
    *("reconductor", "setloadandgenkv", "setbusxy", "reprocessbuses", *NEW_OR_EDIT, *MORE),
}
_FOR_THE_READER = {"redirect", "compile", "cd", "var", *COORDINATES}
_REPORTING = {
    *("save", "show", "plot", "dump", "//", "help", "quit", "?", "panel", "sample", "about", "get"),
    *("export", "fileedit", "voltages", "currents", "powers", "seqvoltages", "seqcurrents", "top"),
    *("seqpowers", "losses", "phaselosses", "cktlosses", "formedit", "totals", "classes", "zsc"),
    *("userclasses", "zsc10", "zscrefresh", "ysc", "puvoltages", "varvalues", "varnames", "vdiff"),
    *("interpolate", "alignfile", "rotate", "summary", "di_plot", "comparecases", "yearlycurves"),
    *("visualize", "closedi", "_showcontrolqueue", "addbusmarker", "uuids", "cvrtloadshapes"),
    *("nodediff", "pstcalc", "variable", "clearbusmarkers", "relcalc", "nodelist", "zsc012"),
    *("calcincmatrix", "calcincmatrix_o", "refine_buslevels", "calclaplacian", "exportoverloads"),
    *("exportvviolations", "allpceatbus", "allpdeatbus", "totalpowers", "giscoords", "comhelp"),
    *("wait", "next", "finishtimestep", "cleanup"),
}
_IDLE_OPTIONS = {
    *("mode", "number", "hour", "sec", "time", "stepsize", "h", "editor", "datapath", "log"),
    *("tracecontrol", "demandinterval", "diverbose", "casename", "recorder", "overloadreport"),
    *("voltexceptionreport", "showexport", "querylog", "registryupdate", "dssvisualizationtool"),
    *("showreports", "activeactor", "cpu", "parallel", "concatenatereports"),
}
SERIES = ("loadshape", "tshape", "priceshape", "xycurve", "growthshape", "spectrum")
_RECORDING = ("loadshape", "tshape", "priceshape", "monitor", "energymeter")
# Those with a property that reads or writes a file, or loads a library.
_WATCHED = {
    *(*SERIES, *_RECORDING, "regcontrol", "capcontrol", "generator", "storage", "relay"),
    *("pvsystem", "indmach012"),
}
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_FILE_VALUE = re.compile(r"\w*file\s*=|^\s*(sng|dbl)\w*\s*=", re.IGNORECASE)
_QUOTES = ("[]", '""', "()", "''", "{}")


class ScriptError(InputError):
    """With the cause alone, as only a script's reader knows the file and the line."""


class Command(NamedTuple):
    verb: str
    """In full and in lower case. It is empty for `Class.name.property=value`."""
    kind: str
    """The class of the object that it edits."""
    target: str
    pairs: Pairs
    """The names and values that it keeps. Those of a class that can use files are in full."""
    text: str
    """What the engine gets. It is empty if nothing is left."""
    idle: Pairs = ()
    """The options that it leaves out."""

    @property
    def is_for_the_reader(self) -> bool:
        return self.verb in _FOR_THE_READER

    @property
    def names_a_file(self) -> bool:
        return any(name in FILE_PROPERTIES or is_file(value) for name, value in self.pairs)

    def with_pairs(self, pairs: Pairs) -> "Command":
        head = f"{self.verb or 'edit'} {self.target and quoted(self.target)}"
        return self._replace(pairs=pairs, text=f"{head} {written(pairs)}")


def new_context() -> Any:
    """An engine of its own, which opens no window, starts no program and stays in its folder."""
    try:
        from dss import DSS
    except ImportError:
        raise ScriptError(f'grid_model = "opendss" {MISSING}') from None
    context: Any = DSS.NewContext()
    context.AllowForms = context.AllowEditor = False
    context.AllowChangeDir = context.AllowDOScmd = False
    return context


def run(context: Any, text: str) -> str:
    """The engine's answer. Its complaint becomes a `ScriptError`."""
    from dss import DSSException

    try:
        context.Text.Command = text
    except DSSException as error:
        raise ScriptError(f"OpenDSS says: {' '.join(str(error.args[-1]).split())}") from None
    return context.Text.Result


def words(text: str) -> Iterator[tuple[str, str]]:
    """Names and values, by the engine's parser. It too stops at the first empty value."""
    parser = _grammar().context.Parser
    parser.CmdString, found = text, []
    while (pair := (parser.NextParam, parser.StrValue))[1]:
        found.append(pair)
    return iter(found)


def is_file(value: str) -> bool:
    return bool(_FILE_VALUE.search(value))


def quoted(value: str) -> str:
    if re.fullmatch(r"[\w.+-]+", value):
        return value
    for start, end in (own for own in _QUOTES if own[1] not in value):
        return start + value + end
    raise ScriptError(f"{value} has every kind of quote, so OpenDSS cannot read it")


def written(pairs: Pairs) -> str:
    return " ".join(f"{name}={quoted(x)}" if name else quoted(x) for name, x in pairs)


def screened(line: str, context: Any) -> Command:
    """`context` has run the commands before it. Raises `ScriptError` for one that is refused."""
    if not (pairs := list(words(line))):
        return Command("", "", "", (), "")
    grammar, (name, first), target = _grammar(), pairs[0], ""
    verb = "" if name and name.lower() != "command" else _in_full(first, grammar.verbs)
    if verb in _REPORTING:
        return Command(verb, "", "", (), "")
    if verb in _FOR_THE_READER:
        return Command(verb, "", "", pairs[1:], "")
    if verb and verb not in _BUILDING:
        if verb not in grammar.verbs:
            raise ScriptError(f'OpenDSS has no command "{first}"')
        why = "starts a program" if verb == "doscmd" else "does more than describe the circuit"
        raise ScriptError(f"{first} {why}, so it is not run; take it out")
    if verb in ("set", "solve"):
        named = _named(pairs[1:], grammar.options)
        kept = [pair for pair in named if pair[0] not in _IDLE_OPTIONS]
        idle = [pair for pair in named if pair[0] in _IDLE_OPTIONS]
        text = f"{verb} {written(kept)}" if kept or verb == "solve" else ""
        return Command(verb, "", "", kept, text if idle else line, idle)
    if not verb:
        target, _, name = name.rpartition(".")
        pairs[0] = name, first
    elif verb in NEW_OR_EDIT and pairs[1:]:
        target, pairs = pairs[1][1], pairs[2:]
    elif verb in MORE:
        pairs = pairs[1:]
    else:
        return Command(verb, "", "", pairs[1:], line)
    return _screened_edit(Command(verb, _class_of(target, context), target, pairs, line), context)


def _screened_edit(command: Command, context: Any) -> Command:
    if command.kind not in _WATCHED:
        return command
    named, kept = _named(command.pairs, _grammar().properties(command.kind)), []
    for name, value in named:
        if name in _LIBRARIES:
            raise ScriptError(f"{name} loads a library, which is a program; take it out")
        is_action = name == "action" and command.kind in _RECORDING
        if not (name in ("debugtrace", "memorymapping") or (is_action and value[0] not in "nN")):
            kept.append((name, value))
    if not (command.verb or command.target):
        command = command._replace(verb="more")
    return command._replace(pairs=kept) if kept == named else command.with_pairs(kept)


def _class_of(target: str, context: Any) -> str:
    if "." in target:
        return target.partition(".")[0].lower()
    if not context.NumCircuits:
        return ""
    if target:
        return context.ActiveCircuit.ActiveClass.ActiveClassName.lower()
    return context.ActiveCircuit.ActiveDSSElement.Name.partition(".")[0].lower()


def _in_full(word: str, known: Sequence[str]) -> str:
    """As the engine does, it takes the first that begins so."""
    word = word.lower()
    return word if word in known else next((own for own in known if own.startswith(word)), word)


def _named(pairs: Iterable[tuple[str, str]], known: Sequence[str]) -> list[tuple[str, str]]:
    """A value with no name belongs to the property after the last."""
    named, place = [], -1
    for name, value in pairs:
        name = _in_full(name, known) if name else "".join(known[place + 1 : place + 2])
        place = known.index(name) if name in known else -1
        named.append((name, value))
    return named


class _Grammar:
    def __init__(self) -> None:
        self.context = new_context()
        own = self.context.Executive
        self.verbs = [own.Command(i + 1).lower() for i in range(own.NumCommands)]
        self.options = [own.Option(i + 1).lower() for i in range(own.NumOptions)]
        self._properties: dict[str, list[str]] = {}
        run(self.context, "new circuit.grammar")

    def properties(self, kind: str) -> list[str]:
        if kind not in self._properties:
            with suppress(ScriptError):  # A control complains that it has nothing to control.
                run(self.context, f"new {kind}.blank")
            names = self.context.ActiveCircuit.ActiveDSSElement.AllPropertyNames
            self._properties[kind] = [name.lower() for name in names]
        return self._properties[kind]


@cache
def _grammar() -> _Grammar:
    return _Grammar()
