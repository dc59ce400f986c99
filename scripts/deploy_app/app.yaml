application:
  title: hybrid-recon
  version: 0.3.0
  input-formats: ["file"]
  output-formats: ["file"]

resources:
  cpu: 2
  gpu: 0
  memory: 8Gi
