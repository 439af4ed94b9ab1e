# One run, on a cluster that the Dask operator starts for it and removes afterwards.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: mqdist
spec:
  job:
    spec:
      restartPolicy: Never
      activeDeadlineSeconds: 14400
      containers:
        - name: driver
          image: &image mqdist:latest  # the name that you pushed it under
          command: [mqdist, run, /catalog/catalog.toml]
          env: &env
            # The operator's own value for this is tcp://.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://mqdist-scheduler:8786"}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
            # Restart a frozen worker within two minutes.
            - {name: DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL, value: 40s}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/mqdist-ca.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT, value: /tls/mqdist.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY, value: /tls/mqdist.key}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT, value: /tls/mqdist.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY, value: /tls/mqdist.key}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/mqdist.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, value: /tls/mqdist.key}
          envFrom: &credentials
            - secretRef: {name: mqdist-s3}
          volumeMounts:
            - &tls-mount {name: tls, mountPath: /tls, readOnly: true}
            - {name: catalog, mountPath: /catalog, readOnly: true}
          resources:
            requests: {cpu: "2", memory: 4Gi}
      volumes:
        - &tls {name: tls, secret: {secretName: mqdist-tls}}
        - {name: catalog, configMap: {name: mqdist-catalog}}
  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          containers:
            - name: worker
              image: *image
              command: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME)]
              args:
                - --nthreads=1
                # The pod's limit. Dask would otherwise divide it by the node's cores.
                - --memory-limit=2GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              env: *env
              envFrom: *credentials
              volumeMounts: [*tls-mount]
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
          volumes: [*tls]
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              args: [--protocol, tls, --port, "8786", --dashboard-address, "127.0.0.1:8787"]
              env: *env
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              volumeMounts: [*tls-mount]
          volumes: [*tls]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: mqdist
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
