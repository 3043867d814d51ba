# One run on a Ray cluster that KubeRay (1.6 or newer) creates for it and then removes.
# Push the image of cluster/Dockerfile to your registry and put its name below. Then:
#   kubectl apply -f cluster/rayjob.yaml
#   kubectl logs -f job/cusum-testbed
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: cusum-testbed
spec:
  entrypoint: testbed run large --address auto --actors 8 --fidelity block --slots 100000 --json
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  activeDeadlineSeconds: 3600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      # With no CPUs declared, the head holds only the driver and the fusion actor.
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: head
              image: &image cusum-testbed:0.1.0
              securityContext: &unprivileged
                runAsNonRoot: true
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              resources:
                requests: { cpu: "2", memory: 6Gi }
                limits: { cpu: "2", memory: 6Gi }
    workerGroupSpecs:
      - groupName: sensors
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                securityContext: *unprivileged
                resources:
                  requests: { cpu: "4", memory: 6Gi }
                  limits: { cpu: "4", memory: 6Gi }
