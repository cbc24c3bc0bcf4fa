"""The first screen of each command's help, and the rest."""

import re
import shlex

import pytest
import typer
from commands import finish, flexrelay, start

from flexrelay.protocols.catalogue import built_in, schemes_taking
from flexrelay.protocols.options import CHOICES, Options, flag
from flexrelay.study.cli.first_screens import EXAMPLES, USUAL_OPTIONS, WELCOME
from flexrelay.study.cli.main import app

COMMANDS = typer.main.get_command(app).commands


@pytest.fixture(autouse=True)
def at_80_columns(monkeypatch, tmp_path):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.chdir(tmp_path)


def options_of(command):
    own = COMMANDS[command].params
    return [p for p in own if p.param_type_name == "option" and not p.hidden]


def entries(command, which="--help-all"):
    """Each option's text, by its long name."""
    done = flexrelay(command, which)
    assert (done.status, done.err) == (0, "")
    found = re.findall(r"^  (?:-\w, )?(--[\w-]+)(.*(?:\n {3,}.*)*)", done.out, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in found}


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_one_screen(command):
    done = flexrelay(*command.split(), "--help")
    assert done.status == 0 and done.out.startswith(f"Usage: flexrelay {command}")
    assert sum(max(1, -(-len(line) // 80)) for line in done.out.splitlines()) <= 24
    assert flexrelay(*command.split(), "-h").out == done.out


@pytest.mark.parametrize("command", COMMANDS)
def test_no_option_is_missing_from_the_full_help(command):
    full, brief = entries(command), entries(command, "--help")
    assert set(full) == {option.opts[0] for option in options_of(command)}
    assert all(option.help for option in options_of(command))
    assert {option.opts[0] for option in options_of(command) if option.required} <= set(brief)
    assert set(USUAL_OPTIONS.get(command, "").split()) <= set(brief)
    if brief != full:
        assert flexrelay(command, "--help").out.endswith(f"flexrelay {command} --help-all\n")


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"baseline"}))
def test_each_value_that_can_be_left_out_has_one_default(command):
    full = entries(command)
    for option in options_of(command):
        if not (option.required or option.is_flag):
            assert full[option.opts[0]].count("Default: ") == 1, option.name


@pytest.mark.parametrize("name", Options.__struct_fields__)
def test_a_schemes_option_tells_its_schemes_and_choices(name):
    text = entries("run")[flag(name)]
    named = set(re.findall(r"[\w-]+", text.partition("Schemes: ")[2]))
    taking = set(built_in()) - named if "all" in named else named
    assert taking == set(schemes_taking(name))
    assert all(choice in text for choice in CHOICES.get(name, ()))


def test_a_baselines_gap_is_not_taken_for_a_schemes():
    assert "Schemes" not in entries("baseline")["--gap"]


@pytest.mark.parametrize("command", EXAMPLES)
def test_the_examples_parse(command):
    for example in EXAMPLES[command]:
        assert f"flexrelay {command} {example}\n" in flexrelay(command, "--help").out
        COMMANDS[command].make_context(command, shlex.split(example))


def test_a_newcomers_first_commands_work(launcher):
    first = re.findall(r"^  flexrelay (.+?)  ", WELCOME, re.MULTILINE)
    assert [flexrelay(*line.split(), launcher=launcher).status for line in first] == [0, 0, 0]


def test_the_main_help_names_every_command():
    brief, full = flexrelay("--help").out, flexrelay("--help-all").out
    assert set(COMMANDS) <= set(re.findall(r"\w+", brief))
    assert all(f"\n  {name}  " in full for name in COMMANDS)
    assert "--version" in full and "Exit status" in full
    alone = flexrelay()
    assert (alone.status, alone.out) == (2, brief)


def test_the_full_help_needs_no_valid_command_line():
    done = finish(start("run", "no-such-case", "--step", "wide", "--help-all"))
    assert (done.status, done.out) == (0, flexrelay("run", "--help-all").out)
