"""A range of any file of events as coffea's NanoEvents."""

from typing import Any

from homer_hep.io.eventfiles import Reader, TreeReader


def nano_events(reader: Reader, start: int, stop: int, schema: Any, preload: Any = None, **options: Any) -> Any:
    """A tree's branches are read when they are used, which must be while the reader is open."""
    from coffea.nanoevents import NanoEventsFactory
    from coffea.nanoevents.mapping import SimplePreloadedColumnSource

    file = reader.file
    if isinstance(reader, TreeReader):
        options |= {"treepath": file.tree, "entry_start": start, "entry_stop": stop, "preload": preload}
        events = NanoEventsFactory.from_root(reader.directory, schemaclass=schema, mode="virtual", **options).events()
        return events if file.kept is None else events[file.rows(start, stop) - start]
    columns = {name: reader.array(name, start, stop) for name in sorted(file.branches)}
    source = SimplePreloadedColumnSource(columns, file.uuid, file.count(start, stop), file.tree)
    return NanoEventsFactory.from_preloaded(source, schemaclass=schema, **options).events()
