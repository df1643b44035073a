"""Kubernetes, without a Kubernetes: the operator's schemas, and a stand-in for kubectl."""

import importlib.util
import inspect
import json
import os
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

import sweepfarm
from sweepfarm.farm import read_status
from sweepfarm.farm._clusters.kubernetes import cluster_manifest
from sweepfarm.farm._clusters.spec import load_cluster

EXAMPLE = Path(__file__).parents[3] / "cluster/kubernetes/cluster.toml"
KUBECTL = """#!/bin/bash
here=$(dirname "$0")
echo "$@" >>"$here/calls"
case $1 in
config) echo a-context ;;
create) cat >"$here/created" ;;
delete) rm "$here/created" ;;
get) [[ -e $here/created ]] && cat "$here/status" || { echo "Error (NotFound)" >&2; exit 1; } ;;
esac
"""


def strict(schema):
    """Kubernetes drops an unknown field in silence, so here it is an error."""
    if "properties" in schema:
        closed = (
            {}
            if schema.get("x-kubernetes-preserve-unknown-fields")
            else {"additionalProperties": False}
        )
        return (
            schema
            | closed
            | {"properties": {k: strict(v) for k, v in schema["properties"].items()}}
        )
    return schema | {"items": strict(schema["items"])} if "items" in schema else schema


@pytest.fixture(scope="module")
def validate():
    if (package := importlib.util.find_spec("dask_kubernetes")) is None:
        pytest.skip("needs dask-kubernetes, which holds the operator's schemas")
    schemas = {}
    for file in Path(package.origin).parent.glob("operator/deployment/helm/*/crds/*.yaml"):
        spec = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
        for version in spec["versions"]:
            key = f"{spec['group']}/{version['name']}", spec["names"]["kind"]
            schemas[key] = strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])

    def check(manifest):
        schema = schemas[manifest["apiVersion"], manifest["kind"]]
        jsonschema.Draft7Validator(schema).validate(manifest["spec"])

    return check


@pytest.fixture
def kubectl(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    (folder / "kubectl").write_text(KUBECTL)
    (folder / "kubectl").chmod(0o755)
    (folder / "status").write_text("ClusterCreated")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


def test_manifests_fit_the_operators_schemas(validate, project, cli):
    every_key = project.cluster(
        EXAMPLE.read_text()
        .replace("\n# env", "\nenv")
        .replace("\n# vol", "\nvol")
        .replace("\n# pod", "\npod")
    )
    for file in (EXAMPLE, every_key):
        ended = cli("submit", project.job, "--cluster", file, "--store", "s3://b/s", "--dry-run")
        manifests = [*yaml.safe_load_all(ended.out), cluster_manifest(load_cluster(file), "name")]
        assert [each["kind"] for each in manifests] == ["DaskJob", "DaskAutoscaler", "DaskCluster"]
        for manifest in manifests:
            validate(manifest)
    assert manifests[0]["spec"]["job"]["spec"]["serviceAccountName"] == "sweepfarm"
    manifests[0]["spec"]["job"]["spec"]["containers"][0]["comand"] = []
    with pytest.raises(jsonschema.ValidationError, match="comand"):
        validate(manifests[0])


def test_a_daskjob_is_followed_cancelled_and_its_command_runs(
    kubectl, project, cli, dask_cluster, processes
):
    text = 'kind = "kubernetes"\nimage = "sweepfarm"\nworkers = 1\n'
    submit = ["submit", project.job, "--store", project.store, "--cluster", project.cluster(text)]
    assert "pods cannot see" in cli(*submit).err
    project.cluster(f'{text}volumes = {{ "{project.store.parent}" = "a-claim" }}')
    assert cli(*submit).status == 0
    assert read_status(project.store).state == "queued"
    assert "Cancelled" in cli("cancel", project.store).out
    assert not (kubectl / "created").exists()
    assert "--namespace=default --context=a-context" in (kubectl / "calls").read_text()

    assert cli(*submit).status == 0
    (kubectl / "status").write_text("Failed")
    assert read_status(project.store).state == "dead"

    assert cli(*submit).status == 0
    [job] = json.loads((kubectl / "created").read_text())["items"]
    _, *arguments = job["spec"]["job"]["spec"]["containers"][0]["command"]
    arguments = [
        each.replace("$(DASK_SCHEDULER_ADDRESS)", dask_cluster.address) for each in arguments
    ]
    dask_cluster.worker()
    assert processes.start(sys.executable, *arguments, **dask_cluster.variables).wait(120) == 0
    assert read_status(project.store).state == "done"
    project.assert_as_local()


def test_run_asks_the_operator_for_a_cluster_and_reports_a_refusal(project, monkeypatch, validate):
    from dask_kubernetes import operator

    signature = inspect.signature(operator.KubeCluster.__init__)

    def refuse(**options):
        assert options.keys() <= signature.parameters.keys()
        validate(options["custom_cluster_spec"])
        raise TimeoutError("is the Dask Operator running?")

    monkeypatch.setattr(operator, "KubeCluster", refuse)
    with pytest.raises(sweepfarm.RunStoppedError, match=r"did not start .*Operator running"):
        sweepfarm.run(project.job, cluster=EXAMPLE)
