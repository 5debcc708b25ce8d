"""Named variations, as a TOML file."""

import tomllib
from pathlib import Path

from homer_hep.errors import HomerError
from homer_hep.models.exact import Exact


def read_variations(path: Path) -> Exact:
    """Settings at the top give the nominal weight, and each table is a variation."""
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise HomerError(f"{path} cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise HomerError(
            f"{path} is not TOML in UTF-8: {error}. A variation is a line [Strange], and then lines such as "
            '"StringFlav:probStoUD" = [0.24, 0.19], with the quotes.'
        ) from None
    variations = {name: value for name, value in content.items() if isinstance(value, dict)}
    if not content:
        raise HomerError(f"{path} has no setting and no variation.")
    return Exact(settings={name: content[name] for name in content if name not in variations}, variations=variations)
