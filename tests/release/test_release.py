"""Every release's numbers, names, signatures and options still hold. This test stays for good."""

import json
from collections import defaultdict

import numpy as np
import pytest
import snapshot
from helpers import SAMPLES, make

import microgym
from microgym.data.shipped import DOWNLOADED

RELEASES = {path.name: path for path in sorted(SAMPLES.glob("release-*"))}
PINNED_APIS = {name: json.loads((RELEASES[name] / "api.json").read_text()) for name in RELEASES}
# None is the scenario's own length, which is 1 in every scenario that a release accepted.
SAME = {("episode_days", "1"): "None"}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# A merit order amplifies the last bits of a forecast. Without the pins' arithmetic, a run's cost is
# held to this share of its turnover: twice the most that was seen under SSE4 arithmetic.
SPREAD = 4e-4


def pinned_runs():
    """By environment and run, the files of the releases that recorded it."""
    files = defaultdict(list)
    for release, api in PINNED_APIS.items():
        for env_id in (key for key, spec in api["environments"].items() if "scenario" in spec):
            with np.load(path := snapshot.file_of(RELEASES[release], env_id)) as stored:
                for run in dict.fromkeys(key.partition(":")[0] for key in stored):
                    files[env_id, run].append(path)
    return files


PINNED_RUNS = pinned_runs()


@pytest.fixture(scope="module")
def pool():
    with snapshot.pinned_arithmetic() as pool:
        yield pool


@pytest.mark.parametrize(("env_id", "run"), PINNED_RUNS)
def test_the_numbers_are_those_of_every_release(env_id, run, request, pool):
    if env_id in DOWNLOADED.values():
        request.getfixturevalue("measured")
    found = pool.submit(snapshot.figures_of, env_id, run).result()
    is_exact = snapshot.has_avx2() or not run.endswith(("prices", "rule", "merit-order"))
    for path in PINNED_RUNS[env_id, run]:
        with np.load(path) as stored:
            pinned = {k.partition(":")[2]: stored[k] for k in stored if k.startswith(f"{run}:")}
        if "by_name" in found:
            found["values"] = [found["by_name"][key] for key in pinned.pop("keys")]
        assert list(found.get("names", ())) == list(pinned.pop("names", ()))
        for name, values in pinned.items():
            where = f"{name} of {path.parent.name}"
            if is_exact:
                np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-9, err_msg=where)
            elif name == "costs":
                assert abs(np.sum(found[name] - values)) <= SPREAD * np.abs(values).sum(), where


def broken_calls(old, new):
    """How a call that fitted the parameters `old` may fail on `new`, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind in BY_POSITION and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] not in (
            default,
            SAME.get((name, default), default),
        ):
            yield f"{name} has another default"
    for name, kind, default in new:
        is_required = default is None and not kind.startswith("VAR_")
        if is_required and name not in [each[0] for each in old]:
            yield f"{name} is new, and has no default"


def breaks(old, new, place=""):
    """What `new` has dropped or changed. It may add, and make a command's argument optional."""
    if isinstance(old, dict):
        for key in old:
            own = f"{place}/{key}"
            yield from breaks(old[key], new[key], own) if key in new else [f"{own} is gone"]
    elif isinstance(old, list) and isinstance(new, list) and all(isinstance(e, list) for e in old):
        yield from (f"{place}: {fault}" for fault in broken_calls(old, new))
    elif old != new and not (place.startswith("/commands/") and new == [False, *old[1:]]):
        yield f"{place} was {old}, and is {new}"


@pytest.mark.parametrize("release", RELEASES)
def test_the_names_signatures_and_options_of_the_release_still_work(release):
    assert list(breaks(PINNED_APIS[release], json.loads(json.dumps(snapshot.api())))) == []


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda day, seed=0, jobs=1, *, out=None: None, []),
        (lambda day, *, out=None: None, ["seed is gone"]),
        (lambda day, jobs=1, seed=0, *, out=None: None, ["seed has moved"]),
        (lambda day, seed=1, *, out=None: None, ["seed has another default"]),
        (lambda day, seed=0, *, jobs, out=None: None, ["jobs is new, and has no default"]),
    ],
)
def test_a_changed_signature_is_told_from_an_extended_one(changed, faults):
    old = snapshot.parameters(lambda day, seed=0, *, out=None: None)
    assert list(broken_calls(old, snapshot.parameters(changed))) == faults


def rule_cost(scenario, day):
    return microgym.rollout(make(scenario, split="test"), "rule", day, 0).cost


@pytest.mark.skipif(not snapshot.has_avx2(), reason="it needs the pins' arithmetic")
def test_the_rule_adds_up_exports_in_the_releases_order(pool):
    """On this day the last bit of an export decides a tie, and with it 0.004 CNY."""
    cost = pool.submit(rule_cost, "islanded", "2020-10-18").result()
    assert cost == pytest.approx(-5.952727259577639, abs=1e-9)
