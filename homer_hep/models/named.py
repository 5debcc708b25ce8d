"""Named variations, as a TOML file."""

from pathlib import Path

from homer_hep.errors import HomerError
from homer_hep.io.tomlfiles import parse_toml
from homer_hep.models.exact import Exact


def read_variations(path: Path) -> Exact:
    """Settings at the top give the nominal weight, and each table is a variation."""
    content = parse_toml(path)
    variations = {name: value for name, value in content.items() if isinstance(value, dict)}
    if not content:
        raise HomerError(f"{path} has no setting and no variation.")
    return Exact(settings={name: content[name] for name in content if name not in variations}, variations=variations)
