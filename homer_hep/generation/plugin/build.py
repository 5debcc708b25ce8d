"""Compiling the plugin, against the installed wheel or against a full install of PYTHIA."""

import importlib.metadata
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

from homer_hep.cards.ownfiles import pythia_module
from homer_hep.errors import HomerError
from homer_hep.generation.plugin.location import CLASS, SOURCES, card_word, entry, own_library
from homer_hep.io.cache import cache_folder
from homer_hep.io.outputs import PathLike, atomic, partial_beside, user_path
from homer_hep.io.provenance import PYTHIA_VERSIONS
from homer_hep.io.replacing import check_file, head_of

_HEADERS = re.compile(r"[^/]+/[^/]+/plugins/python/include/(Pythia8/\w+\.h)")
_SECONDS = 900
_LARGEST_LIBRARY = 2**24
_OWN_HEADERS = "Give the folder that holds Pythia8/Pythia.h with --headers."


@dataclass(frozen=True)
class Plugin:
    """`lines` load the `library` from a card. `generate` uses it if it is `for_python`."""

    library: Path
    lines: list[str]
    for_python: bool


def _run(command: list[str], failure: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise HomerError(f"{failure}\n  {error}") from None
    if done.returncode:
        lines = done.stderr.splitlines()
        told = [line for line in lines if "error" in line.lower()][:5] or lines[-5:]
        raise HomerError("\n  ".join([failure, *told]))
    return done.stdout


def compiler() -> list[str]:
    named = shlex.split(os.environ.get("CXX", ""))
    for command in [named] if named else [["g++"], ["c++"], ["clang++"]]:
        if shutil.which(command[0]):
            return command
    cause = f"The compiler {named[0]}, which CXX names, is not there" if named else "No C++ compiler was found"
    raise HomerError(f"{cause}. Install g++, or name another in CXX.")


def _of_pythia(version: str) -> str:
    return ".".join(version.split(".")[:2])


def _check_version(found: str, where: object) -> None:
    if found not in PYTHIA_VERSIONS:
        raise HomerError(
            f"{where} is PYTHIA {found or 'of an unknown version'}, and the plugin is written for "
            f"{' and '.join(PYTHIA_VERSIONS)}. Other versions break strings through other interfaces. Build against "
            "one of those, or do without the plugin: homer-hep export MODEL --format card gives the nearest settings."
        )


def _checked_headers(folder: Path, mend: str, version: str | None = None) -> Path:
    main = folder / "Pythia8" / "Pythia.h"
    if not main.is_file():
        raise HomerError(f"PYTHIA's headers are missing: there is no {main}. {mend}")
    found = re.search(r"#define PYTHIA_VERSION +([\d.]+)", main.read_text(errors="replace"))
    _check_version(own := found[1] if found else "", folder)
    if version and _of_pythia(version) != own:
        raise HomerError(f"{folder} has the headers of PYTHIA {own}, and pythia8mc {version} is installed. {mend}")
    return folder


def _fetch_headers(version: str) -> Path:
    """The wheel has none, so they come from its source package, by way of the user's own pip."""
    folder = cache_folder() / f"headers-{version}"
    if folder.is_dir():
        return folder
    with tempfile.TemporaryDirectory() as download, partial_beside(folder) as partial:
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--no-binary", "pythia8mc"]
        failure = f"PYTHIA's headers are missing, and pip could not fetch pythia8mc's source package. {_OWN_HEADERS}"
        # A wheel that was only built again may have no source package of its own.
        _run([*pip, "--dest", download, f"pythia8mc=={_of_pythia(version)}.*,<={version}"], failure)
        (partial / "Pythia8").mkdir(parents=True)
        for package in Path(download).glob("*.tar.gz"):
            with tarfile.open(package) as archive:
                for member in archive:
                    if (name := _HEADERS.fullmatch(member.name)) and (content := archive.extractfile(member)):
                        (partial / name[1]).write_bytes(content.read())
        _checked_headers(partial, _OWN_HEADERS)
        # Another run may have fetched them meanwhile.
        if not folder.is_dir():
            partial.rename(folder)
    return folder


def wheel_flags(headers: PathLike | None = None) -> list[str]:
    """What a compiler needs, after the source's name, to build against the wheel."""
    version, module = importlib.metadata.version("pythia8mc"), pythia_module()
    _check_version(_of_pythia(version), "The installed pythia8mc")
    folder = _checked_headers(user_path(headers) if headers else _fetch_headers(version), _OWN_HEADERS, version)
    # Wheels for old Linux systems have the strings of before C++11.
    new_strings = b"_ZN7Pythia88Settings4flagENSt7__cxx11" in module.read_bytes()
    return [f"-D_GLIBCXX_USE_CXX11_ABI={int(new_strings)}", "-isystem", str(folder), str(module)]


def _program(name: PathLike) -> str:
    """A bare name that is no file here is left for PATH."""
    path = user_path(name)
    return str(path.absolute() if path.is_file() else path)


def _install_flags(config: str) -> list[str]:
    def ask(option: str) -> str:
        return _run([config, option], f"{config} does not answer. Give the path of PYTHIA's pythia8-config.").strip()

    _checked_headers(Path(ask("--includedir")), "Install PYTHIA with its headers.")
    return [*shlex.split(ask("--cxxflags")), *shlex.split(ask("--libs"))]


def _is_plugin(path: Path) -> bool:
    """It has the function by which PYTHIA makes our class."""
    return f"NEW_{CLASS}\0".encode() in head_of(path, _LARGEST_LIBRARY)


def build_plugin(
    output: PathLike | None = None,
    *,
    pythia_config: PathLike | None = None,
    headers: PathLike | None = None,
    overwrite: bool = False,
) -> Plugin:
    """Compile the plugin into the file `output`, or into the user's cache.

    It is built against the PYTHIA that this Python imports, and `generate` then uses it. `headers` is
    the folder with that wheel's `Pythia8/Pythia.h`, which pip otherwise fetches. With `pythia_config`, the
    path of a `pythia8-config`, it is built against that install instead.

    >>> build_plugin("libhomer.so").lines  # doctest: +SKIP
    """
    if pythia_config and headers:
        raise HomerError("--pythia-config finds its own headers. Leave --headers out.")
    for_python = pythia_config is None
    library = (
        user_path(output).absolute() if output else own_library() if for_python else Path("libhomer.so").absolute()
    )
    lines = [f"Init:plugins += {{{entry(card_word(library))}}}"]
    own = for_python and library == own_library()
    check_file(library, lambda path: own or _is_plugin(path), overwrite=overwrite or own, inputs=[pythia_config])
    command = [*compiler(), "-O3", "-std=c++11", "-shared", "-fPIC", str(SOURCES / "homer.cc")]
    if for_python and pythia_module().name.startswith("pythia8mc"):
        command += wheel_flags(headers)
    elif headers:
        raise HomerError("--headers is for the wheel, and this Python has a full install of PYTHIA. Leave it out.")
    else:
        command += _install_flags(_program(pythia_config or "pythia8-config"))
    with atomic(library) as partial:
        if for_python and not headers and own_library().is_file():
            shutil.copy(own_library(), partial)
        else:
            _run([*command, "-o", str(partial)], "The plugin did not compile.")
    if for_python and not own:
        with atomic(own_library()) as partial:
            shutil.copy(library, partial)
    return Plugin(library, lines, for_python)
