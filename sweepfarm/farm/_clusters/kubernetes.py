"""Kubernetes, through the Dask operator: a DaskCluster for `run`, and a DaskJob for `submit`."""

import json
import uuid
from typing import Any

from distributed import Client

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._clusters.existing import GivenClient
from sweepfarm.farm._clusters.local import quiet_logs
from sweepfarm.farm._clusters.pool import settings_as_variables
from sweepfarm.farm._clusters.spec import KubernetesSpec, import_extra
from sweepfarm.farm._execution.connection import Note
from sweepfarm.farm._ownership.queues import QueuedJob, require_command, run_command

Manifest = dict[str, Any]

_PORTS = {"tcp-comm": 8786, "http-dashboard": 8787}  # The operator looks them up by these names.
_SCHEDULER_MEMORY = 2 * 10**9
_ABANDONED_AFTER = 3600  # Idle seconds after which the operator removes a killed driver's cluster.
_SETTINGS = settings_as_variables(
    "scheduler.allowed-failures", "scheduler.worker-ttl", "worker.memory"
)


def new_name() -> str:
    return f"sweepfarm-{uuid.uuid4().hex[:10]}"


def _pod(spec: KubernetesSpec, role: str, command: list[str], memory: int) -> Manifest:
    resources = {"requests": {"cpu": "1", "memory": str(memory)}, "limits": {"memory": str(memory)}}
    container: Manifest = {
        "name": role,
        "image": spec.image,
        "command": command,
        "resources": resources,
        "env": [{"name": key, "value": value} for key, value in (_SETTINGS | spec.env).items()],
    }
    pod: Manifest = {"containers": [container]}
    if role != "scheduler":  # It never touches the store.
        claims = {f"volume-{index}": each for index, each in enumerate(spec.volumes.items())}
        container["envFrom"] = [{"secretRef": {"name": name}} for name in spec.secrets]
        container["volumeMounts"] = [
            {"name": name, "mountPath": path} for name, (path, _) in claims.items()
        ]
        pod["volumes"] = [
            {"name": name, "persistentVolumeClaim": {"claimName": claim}}
            for name, (_, claim) in claims.items()
        ]
    return spec.pod | pod


def _cluster_spec(spec: KubernetesSpec, name: str) -> Manifest:
    serve = ["dask", "scheduler", "--host=0.0.0.0", "--no-dashboard", "--dashboard-address=:8787"]
    scheduler = _pod(spec, "scheduler", serve, _SCHEDULER_MEMORY)
    scheduler["containers"][0] |= {
        "ports": [{"name": k, "containerPort": v, "protocol": "TCP"} for k, v in _PORTS.items()],
        "readinessProbe": {"httpGet": {"port": "http-dashboard", "path": "/health"}},
    }
    service = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": k, "port": v, "targetPort": k, "protocol": "TCP"} for k, v in _PORTS.items()
        ],
    }
    work = ["dask", "worker", "--name=$(DASK_WORKER_NAME)", "--nthreads=1", "--no-dashboard"]
    work += ["--dashboard-address=127.0.0.1:0", f"--memory-limit={spec.memory}"]
    worker = _pod(spec, "worker", work, spec.memory)
    return {
        "scheduler": {"spec": scheduler, "service": service},
        "worker": {"replicas": max(spec.workers.min, 1), "spec": worker},
    }


def _resource(spec: KubernetesSpec, kind: str, name: str, content: Manifest) -> Manifest:
    metadata = {"name": name, "namespace": spec.namespace}
    return {
        "apiVersion": "kubernetes.dask.org/v1",
        "kind": kind,
        "metadata": metadata,
        "spec": content,
    }


def cluster_manifest(spec: KubernetesSpec, name: str) -> Manifest:
    content = _cluster_spec(spec, name) | {"idleTimeout": _ABANDONED_AFTER}
    return _resource(spec, "DaskCluster", name, content)


def job_manifests(spec: KubernetesSpec, name: str, arguments: list[str]) -> list[Manifest]:
    """The operator tells the driver's pod where the scheduler is, and removes the cluster after."""
    driver = _pod(spec, "driver", ["python", *arguments], spec.driver.memory)
    content = {
        "job": {"spec": driver | {"restartPolicy": "Never"}},
        "cluster": {"spec": _cluster_spec(spec, name)},
    }
    manifests = [_resource(spec, "DaskJob", name, content)]
    if spec.workers.min < spec.workers.max:
        size = {"cluster": name, "minimum": spec.workers.min, "maximum": spec.workers.max}
        manifests.append(_resource(spec, "DaskAutoscaler", name, size))
    return manifests


def submit_dask_job(spec: KubernetesSpec, arguments: list[str]) -> QueuedJob:
    require_command("kubectl", "Install it, and point it at your cluster.")
    context = run_command(["kubectl", "config", "current-context"]).stdout.strip()
    job = QueuedJob("kubernetes", new_name(), spec.namespace, context)
    items = job_manifests(spec, job.id, arguments)
    listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
    if (answer := run_command(["kubectl", "create", "-f", "-"], listed)).returncode:
        job.cancel()  # One of the two may have been made.
        raise InputError(
            f"kubectl could not create the DaskJob: {answer.stderr.strip()}\nCheck its context, "
            "and that the Dask operator is installed."
        )
    return job


class OnKubernetes(GivenClient):
    def __init__(self, spec: KubernetesSpec, note: Note) -> None:
        super().__init__(None)
        self._operator = import_extra("dask_kubernetes.operator", "kubernetes")
        self._spec, self._note, self.patience = spec, note, spec.wait

    def _start(self) -> Client:
        spec, name, enter = self._spec, new_name(), self._stack.enter_context
        logs = f"kubectl logs --namespace {spec.namespace} -l dask.org/cluster-name={name}"
        self._note(f"Starting the DaskCluster {name}. Its logs: {logs}")
        self.advice = f"See `kubectl get pods --namespace {spec.namespace}` and `{logs}`."
        enter(quiet_logs())
        try:
            cluster = self._operator.KubeCluster(
                custom_cluster_spec=cluster_manifest(spec, name),
                namespace=spec.namespace,
                resource_timeout=int(spec.wait),
                shutdown_on_close=True,
                quiet=True,
            )
            self._stack.callback(cluster.close, timeout=120)
            if spec.workers.min < spec.workers.max:
                cluster.adapt(minimum=spec.workers.min, maximum=spec.workers.max)
            return enter(Client(cluster, set_as_default=False))
        except Exception as error:
            raise RunStoppedError(
                f"the DaskCluster {name} did not start ({type(error).__name__}: {error}). Check "
                "kubectl's context, and that the Dask operator is installed."
            ) from error
