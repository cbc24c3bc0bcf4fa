"""The statements of a MATPOWER `.m` file: its matrices, and the conversions that follow them."""

import numpy as np

from .matlab_expressions import Expressions, Matrix, scalar
from .matlab_tokens import Token


def _columns(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's functions return, in the order in which they return it.
COLUMNS = {
    "idx_bus": _columns(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": _columns(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _columns(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = (";", ",", "\n", "")


def read_script(text: str, label: str) -> tuple[dict[str, Matrix], dict[str, list[int]], list[str]]:
    """The numeric fields, the line of each row that is written out, and the other fields' names."""
    script = _Script(text, label)
    try:
        # A NaN or an infinity is refused later, if it lands in a column that is used.
        with np.errstate(all="ignore"):
            script.read()
    except RecursionError:
        raise script.fault(script.token, "the brackets are nested too deeply") from None
    prefix = script.prefix
    fields = {n[len(prefix) :]: v for n, v in script.variables.items() if n.startswith(prefix)}
    if not prefix:
        # In version 1, nothing tells a field from a variable of the script's own.
        fields = {name: value for name, value in fields.items() if name in script.outputs}
    texts = [n[len(prefix) :] for n in script.texts if prefix and n.startswith(prefix)]
    lines = {name: script.lines.get(prefix + name, []) for name in fields}
    return fields, lines, [name for name in dict.fromkeys(texts) if name not in fields]


class _Script(Expressions):
    def __init__(self, text: str, label: str) -> None:
        super().__init__(text, label)
        self.prefix = "mpc."
        self.lines: dict[str, list[int]] = {}
        self.outputs: list[str] = []
        self.texts: list[str] = []

    def read(self) -> None:
        self._skip_ends()
        in_function = self.accept("function")
        if in_function:
            self._header()
        self._statements()
        if in_function and (self.accept("end") or self.accept("endfunction")):
            self._skip_ends()
        if self.token.kind != "finish":
            raise self.not_understood(self.token)

    def _header(self) -> None:
        # Version 1 of the format returns the matrices one by one, not in a struct.
        outputs = self.outputs = self._names() if self.accept("[") else [self.take().text]
        self.prefix = f"{outputs[0]}." if len(outputs) == 1 else ""
        while self.token.text not in (";", "\n", ""):
            self.take()

    def _skip_ends(self) -> None:
        while self.token.text in _ENDS and self.token.kind != "finish":
            self.take()

    def _statements(self) -> None:
        self._skip_ends()
        while self.token.text not in ("", "end", "endif", "endfunction"):
            first = self.take()
            if first.text == "if":
                self._condition(first)
            elif first.text == "return":
                self._skip_ends()
                if self.token.text not in ("", "end", "endfunction"):
                    raise self.not_understood(first)
                return
            elif first.text == "define_constants":
                for columns in COLUMNS.values():
                    self.variables |= {name: scalar(number) for name, number in columns.items()}
            elif first.text == "[":
                self._column_names()
            elif first.kind == "name" and self.accept("="):
                self._assign(first.text)
            else:
                self._assign_part(first)
            if self.token.text not in _ENDS:
                raise self.not_understood(self.token)
            self._skip_ends()

    def _condition(self, opening: Token) -> None:
        condition = self.expression()
        if condition.size != 1 or np.isnan(condition.item()) or self.token.text not in _ENDS:
            raise self.not_understood(opening)
        if condition.item():
            self._statements()
        else:
            self._skip_block()
        if not (self.accept("end") or self.accept("endif")):
            raise self.fault(opening, 'this "if" has no "end"')

    def _skip_block(self) -> None:
        brackets = 0
        while (word := self.token.text) and (brackets or word not in ("end", "endif")):
            if word in (*_BLOCKS, "else", "elseif"):
                raise self.not_understood(self.token)
            brackets += (word in ("(", "[", "{")) - (word in (")", "]", "}"))
            self.take()

    def _names(self) -> list[str]:
        names = []
        while not self.accept("]"):
            if self.token.kind != "name" and self.token.text != "~":
                raise self.not_understood(self.token)
            names.append(self.take().text)
            self.accept(",")
        return names

    def _column_names(self) -> None:
        names = self._names()
        self.expect("=")
        function = self.take()
        if function.text not in COLUMNS or len(names) > len(COLUMNS[function.text]):
            raise self.not_understood(function)
        if self.accept("("):
            self.expect(")")
        self.variables.update(
            zip(names, map(scalar, COLUMNS[function.text].values()), strict=False)
        )

    def _assign(self, name: str) -> None:
        if f"{name}." == self.prefix:
            raise self.not_understood(self.token)
        if self.token.kind == "string" or self.token.text == "{":
            self._skip_text()
            self.variables.pop(name, None)
            self.texts.append(name)
            return
        value = self.expression()
        self.variables[name] = value.copy()
        self.lines[name] = self.literal[1] if self.literal and self.literal[0] is value else []

    def _skip_text(self) -> None:
        """A string or a cell array. Only the field's name is kept."""
        opening = self.take()
        depth = int(opening.text == "{")
        while depth:
            if (token := self.take()).kind == "finish":
                raise self.fault(opening, 'this "{" is never closed; is the file cut short?')
            depth += (token.text == "{") - (token.text == "}")

    def _assign_part(self, name: Token) -> None:
        rows, columns = self.selection(name)
        self.expect("=")
        value, shape = self.expression(), (rows.size, columns.size)
        if 1 in shape and 1 in value.shape and value.size == rows.size * columns.size:
            value = value.reshape(shape)
        if value.size == 0:
            raise self.not_understood(name)
        if value.size != 1 and value.shape != shape:
            raise self.fault(name, 'the two sides of "=" differ in size')
        self.variables[name.text][rows, columns] = value
