"""What any observable gives, be it a branch or a user's function: one number, or one list, for each event."""

import awkward as ak

from homer_hep.errors import HomerError
from homer_hep.numerics.arrays import Array, counts_of, flat


def per_event(found: ak.Array, events: int, where: str) -> tuple[Array, Array | None]:
    """The flat values, and for lists each event's number of them. `where` names the observable in a refusal."""
    found = ak.from_regular(found, axis=None)
    if found.fields or found.ndim > 2 or len(found) != events:
        raise HomerError(f"{where} must hold one number, or one list of numbers, for each event.")
    if ak.any(ak.is_none(found)) or ak.any(ak.is_none(found, axis=-1)):
        raise HomerError(f"{where} holds None. Give those events a value, or an empty list.")
    found = ak.to_packed(ak.drop_none(found))
    values, counts = (flat(found), counts_of(found)) if found.ndim == 2 else (ak.to_numpy(found), None)
    if values.dtype.kind not in "biuf":
        raise HomerError(f"{where} holds {values.dtype}, and not numbers.")
    return values.astype(float), counts
