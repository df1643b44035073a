import sys
from pathlib import Path

import pytest
import yaml

import sweepfarm
from sweepfarm import InputError
from sweepfarm.farm._clusters.spec import load_cluster, seconds_in
from sweepfarm.farm._storage.secrets import redacted

EXAMPLES = Path(__file__).parents[3] / "cluster"
SLURM = {"kind": "slurm", "workers": 2, "memory": "2GB", "interface": "lo"}
KUBERNETES = {"kind": "kubernetes", "workers": 2, "image": "sweepfarm"}
SSH = {"kind": "ssh", "hosts": ["127.0.0.1"], "interface": "lo"}


def test_the_examples_load_and_compose_publishes_only_on_loopback():
    kinds = {load_cluster(file).kind for file in EXAMPLES.glob("*/*.toml")}
    assert kinds == {"slurm", "ssh", "kubernetes"}
    services = yaml.safe_load((EXAMPLES / "compose/compose.yaml").read_text())["services"]
    ports = [port for each in services.values() for port in each.get("ports", ())]
    assert ports == ["127.0.0.1:8786:8786"]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("30m", 1800), ("1.5h", 5400), ("04:00:30", 14_430), ("2-00:00:00", 172_800)],
)
def test_times(text, seconds):
    assert seconds_in(text) == seconds


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ({}, "add the key `kind`"),
        (SLURM | {"kind": "slrum"}, "Did you mean 'slurm'"),
        (SLURM | {"waltime": "1h"}, "Did you mean 'walltime'"),
        (SLURM | {"walltime": "10:00"}, "walltime should be a time"),
        (SLURM | {"memory": 16}, "memory should be a size"),
        (SLURM | {"workers": 0}, "workers should be 1 or more"),
        (SLURM | {"workers": {"min": 3, "max": 2}}, "min no larger than max"),
        (SLURM | {"workers": {"maximum": 2}}, "Did you mean 'max'"),
        (SLURM | {"driver": {"memroy": "1GB"}}, "Did you mean 'memory'"),
        (SLURM | {"jobqueue": {"colour": 1}}, "jobqueue: .*colour"),
        ({"kind": "pbs", "workers": 1, "memory": "1GB"}, "add the key `interface`: the network"),
        (SLURM | {"setup": ["export AWS_SECRET_ACCESS_KEY=hunter2"]}, "spells out AWS_SECRET"),
        (KUBERNETES | {"env": {"AWS_SECRET_ACCESS_KEY": "hunter2"}}, "Put it in a Secret"),
        (SSH | {"hosts": ["-v"]}, "should be a host's name"),
    ],
)
def test_mistakes_are_named(cluster, message):
    with pytest.raises(InputError, match=message) as refusal:
        sweepfarm.sweep(lambda a: a, {"a": [1]}, cluster=cluster)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("cluster", "module", "extra"),
    [
        (SLURM, "dask_jobqueue.slurm", "jobqueue"),
        (KUBERNETES, "dask_kubernetes.operator", "kubernetes"),
    ],
)
def test_a_missing_extra_gets_its_command(cluster, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "sweepfarm\[{extra}\]"'):
        sweepfarm.sweep(lambda a: a, {"a": [1]}, cluster=cluster)


def test_credentials_are_redacted(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "a-dummy-token")
    text = "a-dummy-token was refused at s3://me:pw@bucket by tls://127.0.0.1:1"
    expected = "<AWS_SESSION_TOKEN> was refused at s3://<credentials>@bucket by tls://127.0.0.1:1"
    assert redacted(text) == expected
