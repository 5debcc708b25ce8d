"""Reading and writing ROOT files with plain uproot, so that tests do not lean on the code under test."""

import os
import signal
import time
from dataclasses import replace
from itertools import pairwise

import awkward as ak
import numpy as np
import uproot

from homer_hep.inputs.finding import find_files
from homer_hep.io.eventfiles import reading


def read(sample, tree="Events"):
    files = sample.files.values() if isinstance(sample.files, dict) else sample.files
    return ak.concatenate([uproot.open(path)[tree].arrays() for path in files])


def collection(events, name):
    return ak.zip({field.partition("_")[2]: events[field] for field in events.fields if field.startswith(f"{name}_")})


def events_of(path):
    """Every branch of a file of any format."""
    [file] = find_files(path)
    with reading(file) as reader:
        return ak.zip({name: reader.array(name, 0, file.entries) for name in sorted(file.branches)}, depth_limit=1)


def write(path, columns, tree="Events", rntuple=False, **naming):
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = {name: ak.to_packed(ak.Array(values)) for name, values in columns.items()}
    with uproot.recreate(path) as file:
        if rntuple:
            file.mkrntuple(tree, columns)
        else:
            file.mktree(tree, {name: values.type.content for name, values in columns.items()}, **naming)
            if len(next(iter(columns.values()))):
                file[tree].extend(columns)
    return path


def weight_matrix(friend, nominal="homerWeight"):
    columns = uproot.open(friend)["Homer"].arrays(filter_name=f"{nominal}*", library="np")
    return np.column_stack(list(columns.values()))


def pull(values, weights, others):
    """The difference of a weighted mean and a plain one, in standard deviations."""
    values, others = np.asarray(values, float), np.asarray(others, float)
    mean = np.average(values, weights=weights)
    variance = np.sum((weights * (values - mean)) ** 2) / weights.sum() ** 2 + others.var() / len(others)
    return (mean - others.mean()) / np.sqrt(variance)


def _after_some_events(pythia, action):
    from homer_hep.cards.pythia import pythia8

    class Fault(pythia8.UserHooks):
        events = 0

        def onBeginEvent(self):
            self.events += 1
            if self.events == 5:
                action()

    fault = Fault()
    pythia.addUserHooksPtr(fault)
    return fault


def crash(pythia):
    return _after_some_events(pythia, lambda: os.kill(os.getpid(), signal.SIGSEGV))


def hang(pythia):
    return _after_some_events(pythia, lambda: time.sleep(3600))


def yoda(folder, name, tables):
    text = ""
    for number, edges in tables.items():
        path = f"/REF/{name}/d{number:02d}-x01-y01"
        rows = "".join(f"{(a + b) / 2} {(b - a) / 2} {(b - a) / 2} 1 0.5 0.5\n" for a, b in pairwise(edges))
        text += f"BEGIN YODA_SCATTER2D_V2 {path}\nPath: {path}\nType: Scatter2D\n---\n{rows}END YODA_SCATTER2D_V2\n"
    (folder / f"{name}.yoda").write_text(text)
    return folder / f"{name}.yoda"


def plain_parameters(size, high=np.inf):
    """Parameters with a prior of width 1, for losses whose prediction is given."""
    import homer_hep
    from homer_hep.fitting.direct.parameters import Parameters
    from homer_hep.fitting.direct.prior import Prior
    from homer_hep.weights.basis import basis_for
    from homer_hep.weights.lund import Lund

    directions, settings = np.eye(78, size), homer_hep.load_model("lep-sld-fz").baseline
    prior = Prior(directions, [np.eye(size)], np.ones(1))
    parameters = Parameters(settings, basis_for(Lund.from_settings(settings.settings)), np.zeros(78), prior)
    vars(parameters)["limits"] = np.full(size, -np.inf), high * np.ones(size)
    return parameters


def linear_fit(tables, prediction, options=None, high=np.inf, reach=np.inf):
    """The minimum of the tables' loss where the prediction is linear in x. Also the loss itself, and its expansion."""
    from homer_hep.fitting.direct.steps import minimum_of
    from homer_hep.fitting.direct.tableloss import TableLoss

    parameters = plain_parameters(len(prediction.metric), high)
    loss = TableLoss(tables, parameters, options)
    linear = loss.near(np.zeros(len(parameters)), prediction, settled=False)
    for _ in range(3):
        x = minimum_of(linear, parameters.prior, parameters.limits, reach).x
        linear = loss.near(x, replace(prediction, values=prediction.values + prediction.slopes @ x), settled=True)
    return minimum_of(linear, parameters.prior, parameters.limits, reach), loss, linear
