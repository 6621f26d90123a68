# The paper's study as a KubeRay job. This file has not been run on a real Kubernetes cluster.
#
# Build an image with this project and its rllib extra installed, and with tuning/ at /app/tuning.
# Put its name and your bucket below, then: kubectl apply -f tuning/cluster/kuberay-job.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: delac-paper
spec:
  # Ray sets RAY_ADDRESS for the job. A retry resumes from the bucket.
  entrypoint: delac study /app/tuning/paper.yaml --out s3://YOUR-BUCKET/paper
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    headGroupSpec:
      # The head records every result. Give it no trials, and a node that is not pre-emptible.
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: YOUR-IMAGE
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {cpu: "2", memory: 4Gi}
    workerGroupSpecs:
      - groupName: trials
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR-IMAGE
                resources:
                  requests: {cpu: "8", memory: 10Gi}
                  limits: {cpu: "8", memory: 10Gi}
