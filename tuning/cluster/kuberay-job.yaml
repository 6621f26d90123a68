# The paper's study as a KubeRay job, for KubeRay 1.6 or later. docs/clusters.md says what was tried.
#
# Build the Dockerfile beside this file, which installs ray[default]. Put the image's name and your
# bucket below, and let the head pod write to it. Then: kubectl apply -f tuning/cluster/kuberay-job.yaml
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
    # Ray starts only with a token. KubeRay makes one, and gives it to every pod.
    authOptions: {mode: token}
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
