"""Running a page's code blocks in this process, which saves the seconds of imports that each command would take."""

import argparse
import contextlib
import json
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import typer
from conftest import ROOT

from homer_hep import plain_pythia
from homer_hep.cli.main import app

NOT_RUN = ("# Needs a cluster.", "# Needs hours.")


class _Parsed(Exception):
    pass


@dataclass(frozen=True)
class Block:
    language: str
    title: str
    code: str


def blocks_of(text):
    found = re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```$', text, re.DOTALL | re.MULTILINE)
    assert 2 * len(found) == text.count("```"), "a code block is indented, or has something else after its language"
    return [Block(*parts) for parts in found]


def statements(code):
    """The commands of a shell block. A here-document stays with its command."""
    return [found[0] for found in re.finditer(r".*<<'?(\w+)'?\n(?:.*\n)*?\1\n|.+", code.replace("\\\n", ""))]


def _expanded(word):
    return sorted(map(str, Path().glob(word))) or [word] if "*" in word else [word]


class Session:
    """`command` runs homer-hep."""

    def __init__(self, command, monkeypatch):
        self.command, self.monkeypatch = command, monkeypatch
        self.names = {"__name__": "__main__"}

    def script(self, path, *options, to_the_end=False):
        """A study takes long, so it is usually run only until it has accepted its options."""
        parse = argparse.ArgumentParser.parse_args

        def parse_and_stop(parser):
            parse(parser)
            raise _Parsed

        with self.monkeypatch.context() as patch, contextlib.suppress(_Parsed):
            patch.setattr(sys, "argv", [path, *options])
            if not to_the_end:
                patch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
            runpy.run_path(str(ROOT / path), run_name="__main__")

    def check_options(self, statement):
        program, *words = shlex.split(statement, comments=True)
        if program == "python":
            self.script(*words)
        else:
            assert program == "homer-hep", statement
            typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])

    def shell(self, statement):
        words = [] if "<<" in statement else shlex.split(statement, comments=True)
        if words[:1] == ["homer-hep"] and not re.search(r"[|>$]", statement):
            self.command(*(one for word in words[1:] for one in _expanded(word)))
        elif words[:3] == ["python", "-m", plain_pythia.__name__]:
            self.monkeypatch.setattr(sys, "argv", words[2:])
            plain_pythia.main()
        else:
            done = subprocess.run(["bash", "-ec", statement], capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, f"{statement}\n{done.stderr}"

    def run(self, block):
        if block.code.startswith(NOT_RUN):
            for statement in statements(block.code)[1:]:
                self.check_options(statement)
            return
        if "." in block.title:
            Path(block.title).write_text(block.code)
        if block.language == "sh":
            for statement in statements(block.code):
                self.shell(statement)
        elif block.language == "python" and not block.title:
            exec(compile(block.code, "<block>", "exec"), self.names)
        elif block.language in ("toml", "json"):
            {"toml": tomllib, "json": json}[block.language].loads(block.code)
        else:
            assert block.language == "text" or block.title, f"nothing runs this block:\n{block.code}"
            assert not re.search(r"^(homer-hep|python) ", block.code, re.MULTILINE), "commands belong in a sh block"
