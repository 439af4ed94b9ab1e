# Each night, replace the last DaskJob with a new one.
apiVersion: v1
kind: ServiceAccount
metadata: {name: mqdist-nightly}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: mqdist-nightly}
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, delete, get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: mqdist-nightly}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: mqdist-nightly}
subjects:
  - {kind: ServiceAccount, name: mqdist-nightly}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: mqdist-nightly}
spec:
  schedule: "30 2 * * 2-6"
  timeZone: America/New_York
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      template:
        spec:
          serviceAccountName: mqdist-nightly
          restartPolicy: OnFailure
          containers:
            - name: submit
              image: kubectl:latest  # any image that has kubectl
              command: [kubectl, replace, --force, --cascade=foreground, -f, /job/daskjob.yaml]
              volumeMounts:
                - {name: job, mountPath: /job, readOnly: true}
          volumes:
            - {name: job, configMap: {name: mqdist-daskjob}}
