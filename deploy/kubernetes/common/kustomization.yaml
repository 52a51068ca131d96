# What the variants share. Apply one of ../volume, ../s3 and ../operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespace.yaml, storage.yaml, job.yaml, jupyter.yaml]
