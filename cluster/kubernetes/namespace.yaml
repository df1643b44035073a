# Schedulers here have no TLS, so only this namespace and the operator's may reach them.
apiVersion: v1
kind: Namespace
metadata:
  name: sweepfarm
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sweepfarm
  namespace: sweepfarm
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
