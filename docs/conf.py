"""The documentation site. The pages are plain Markdown, and api.md and cli.md are filled in from the source."""

import inspect
import re
from pathlib import Path

import typer
from sphinx.util import logging

import homer_hep
from homer_hep.cli import helptext
from homer_hep.cli.examples import EXAMPLES
from homer_hep.cli.main import app

project, release = "homer-hep", homer_hep.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx_copybutton"]
html_theme, html_title, html_show_copyright = "furo", "homer-hep", False
myst_enable_extensions = ["dollarmath", "html_image", "deflist"]
myst_heading_anchors = 3
# Docstrings mark code with single backticks, and --options must keep both hyphens.
default_role, smartquotes, highlight_language = "code", False, "python"
add_module_names, autodoc_member_order, python_maximum_signature_line_length = False, "bysource", 90

DOCS = Path(__file__).parent
# Each heading of api.md takes the names from these packages.
TOPICS = {
    "Samples": ("generation", "histories", "samples", "observables"),
    "Fits": ("fitting", "measurements"),
    "Models": ("models", "exporting"),
    "Weights for an analysis": ("attaching", "analysis"),
    "Plots and reports": ("plotting", "report"),
    "Studies, clusters, files and errors": ("study", "inspection", "cluster", "inputs", "io", "errors"),
}


def _api():
    entries = {topic: [] for topic in TOPICS}
    for name in sorted(homer_hep.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(homer_hep, name)
        if callable(value):
            package = value.__module__.split(".")[1]
            members = "\n   :members:" * (inspect.isclass(value) and name != "HomerSchema")
            entry = f".. auto{'class' if inspect.isclass(value) else 'function'}:: homer_hep.{name}{members}"
        else:
            package = "observables"
            entry = f".. py:data:: homer_hep.{name}\n\n   The axis label of each of: `{'`, `'.join(value)}`."
        entries[next(topic for topic, packages in TOPICS.items() if package in packages)].append(entry)
    return "".join(
        f"## {topic}\n\n```{{eval-rst}}\n" + "\n\n".join(one) + "\n```\n\n" for topic, one in entries.items()
    )


def _commands(group, prefix=""):
    parts = []
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            parts.append(_commands(command, f"{prefix}{name} "))
            continue
        parts += [f"## {prefix}{name}", command.help, f"`{helptext.usage(prefix + name, command)}`"]
        for heading, rows in helptext.panels(command).items():
            lines = (f"| `{flag}` | {text} |".replace("*", r"\*") for flag, text in rows)
            parts.append("\n".join([f"| {heading} | |", "| --- | --- |", *lines]))
        parts.append("\n".join(["```sh", *EXAMPLES[prefix + name], "```"]))
    return "\n\n".join(parts)


def _read(_app, page, source):
    def link(found):
        """The site has no copy of the source tree, so a link into it becomes the path."""
        target = ((DOCS / page).parent / found[2]).resolve()
        if target.is_relative_to(DOCS):
            return found[0]
        if not target.exists():
            logging.getLogger(__name__).warning(f"{found[2]} does not exist", location=page)
        path = str(target.relative_to(DOCS.parent))
        return found[1] if path in found[1] else f"{found[1]} (`{path}`)"

    text = re.sub(r"\[([^\]]+)\]\((\.\./[^)#]+)[^)]*\)", link, source[0])
    text = re.sub(r'^```(\w+) title="(.*)"$', r"```{code-block} \1\n:caption: \2\n", text, flags=re.MULTILINE)
    if page == "index":
        # Each list of links under a heading is also a part of the sidebar.
        for heading, items in re.findall(r"^## (.*)\n\n((?:[- ] .*\n)+)", text, re.MULTILINE):
            pages = "".join(f"{title} <{name}>\n" for title, name in re.findall(r"- \[(.*?)\]\((.*?)\.md\)", items))
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}```\n"
    made = {"api": _api, "cli": lambda: _commands(typer.main.get_command(app))}
    source[0] = f"{text}\n{made[page]()}" if page in made else text


def _docstring(_app, _what, _name, _object, _options, lines):
    # reStructuredText would read |p| as a substitution.
    lines[:] = [line if line.startswith("    ") or "`" in line else line.replace("|", r"\|") for line in lines]


def setup(sphinx):
    sphinx.connect("source-read", _read)
    sphinx.connect("autodoc-process-docstring", _docstring)
