import awkward as ak
import numpy as np
import pytest
import uproot

import homer_hep
from homer_hep import HistoryRecorder, HomerError
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured, pythia8


class VetoHardBreaks(pythia8.UserHooks):
    def canVetoFragmentation(self):
        return True

    def doVetoFragmentation(self, _hadron, end, *final):
        return not final and end.zHad > 0.8


def z_pole():
    return configured(read_card("z-pole"))


def multiplicities(pythia, after=lambda event: None):
    assert pythia.init()
    found = []
    for event in range(150):
        assert pythia.next()
        found.append(pythia.event.nFinal())
        after(event)
    return found


def test_a_users_own_hooks_keep_their_effect(tmp_path):
    alone, shared, hooks = z_pole(), z_pole(), [VetoHardBreaks(), VetoHardBreaks()]
    alone.setUserHooksPtr(hooks[0])
    shared.setUserHooksPtr(hooks[1])
    with HistoryRecorder(shared, tmp_path / "h.root") as recorder:
        recorded = multiplicities(shared, lambda event: recorder.record(7, 2**63 + event, keys={"block": event // 10}))
    assert recorded == multiplicities(alone) != multiplicities(z_pole())
    events = uproot.open(tmp_path / "h.root")["Events"].arrays()
    assert events.nParticle.tolist() == recorded
    assert events.event[-1] == 2**63 + 149 and events.block[-1] == 14
    # Vetoed draws belong to the history: they too depend on f(z).
    assert ak.any(events.Break_z > 0.8)


def test_skipped_events_leave_no_trace_and_the_file_takes_weights(client, tmp_path):
    for name, step in (("all", 1), ("some", 3)):
        pythia = z_pole()
        with HistoryRecorder(pythia, tmp_path / f"{name}.root", particles=False) as recorder:
            multiplicities(pythia, lambda event, r=recorder, s=step: event % s or r.record(1, event))
    done = homer_hep.attach(homer_hep.Exact(a=0.5), tmp_path, tmp_path / "w", client=client)
    every, some = (uproot.open(path)["Homer/homerWeight"].array(library="np") for path in done.files.values())
    np.testing.assert_array_equal(some, every[::3])
    assert every.std() > 0.1


def test_misuse_is_an_error_and_leaves_no_file(tmp_path):
    pythia, late = z_pole(), VetoHardBreaks()
    with pytest.raises(HomerError, match="not using the recorder"), HistoryRecorder(pythia, tmp_path / "a.root") as r:
        pythia.setUserHooksPtr(late)
        multiplicities(pythia, lambda event: r.record(1, event))
    pythia = z_pole()
    with pytest.raises(HomerError, match="once for each event"), HistoryRecorder(pythia, tmp_path / "b.root") as r:
        multiplicities(pythia, lambda event: (r.record(1, event), r.record(2, event)))
    assert not list(tmp_path.iterdir())
