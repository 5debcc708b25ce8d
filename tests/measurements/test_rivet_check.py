"""The same events, through the real Rivet and through every mapping."""

from dataclasses import replace

import rivet_check
from programs import program

from homer_hep.measurements.quantities import BUILT_IN


def test_only_the_stated_differences_remain_and_a_wrong_mapping_is_noticed(tmp_path):
    measurements, stored, output = rivet_check.prepare(program("rivet"), tmp_path, events=500, seed=1)
    right = {table.published: table for table in measurements.tables}
    wrong = [
        replace(right["ALEPH_1996/d30-x01-y01"], particles="eta'"),
        replace(right["ALEPH_1996/d34-x01-y01"], observable=BUILT_IN["xp"]),
        replace(right["DELPHI_1996/d11-x01-y01"], particles="all"),
        replace(right["SLD_2004/d06-x01-y01"], flavours=(1, 2, 3, 4)),
        replace(right["DELPHI_2011/d01-x01-y01"], particles="leading-b"),
    ]
    found = list(rivet_check.compare(replace(measurements, tables=[*right.values(), *wrong]), stored, output))
    assert len(right) == 208
    assert {one.name: one.fault for one in found[: len(right)] if one.fault} == {}
    assert [one.fault.startswith("it differs") for one in found[len(right) :]] == [True] * len(wrong)
    assert {stated for one in found for stated in one.stated} == set(rivet_check.DIFFERENCES)
