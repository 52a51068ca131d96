# Edit the paths and the model. A retry resumes; status 2 means bad input, which no retry mends.
apiVersion: batch/v1
kind: Job
metadata: {name: hmt-segment}
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: hmt-data}}
      containers:
        - name: job
          command: [hmt]
          args: [segment, /data/images, --out, /data/result.zarr, --model, em,
                 --scheduler, "tcp://hmt-scheduler:8786"]
          env:
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 10m}
            - {name: DASK_HMT__WORKER_TIMEOUT, value: 30m}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          image: hmt-dask:0.1.0
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
