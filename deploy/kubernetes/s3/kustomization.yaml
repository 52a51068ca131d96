# As ../volume, with all data on S3. Needs a Secret with the AWS_* variables:
#   kubectl -n hmt create secret generic hmt-s3 --from-env-file=aws.env
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: hmt
resources: [../volume]
patches:
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: hmt-data, namespace: hmt}
  - target: {kind: Deployment|Job, name: hmt-(worker|jupyter|segment)}
    patch: |
      - {op: replace, path: /spec/template/spec/volumes/1, value: {name: data, emptyDir: {}}}
      - {op: add, path: /spec/template/spec/containers/0/envFrom, value: [{secretRef: {name: hmt-s3}}]}
  - target: {kind: Job}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/args/1, value: "s3://bucket/images"}
      - {op: replace, path: /spec/template/spec/containers/0/args/3, value: "s3://bucket/result.zarr"}
