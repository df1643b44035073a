# docker compose up --build --detach --scale worker=4
# sweepfarm run demo --scheduler tcp://127.0.0.1:8786
name: sweepfarm

x-sweepfarm: &sweepfarm
  image: sweepfarm
  pull_policy: never
  init: true
  volumes:
    - results:/results

services:
  scheduler:
    <<: *sweepfarm
    build:
      context: ../..
      dockerfile: cluster/Dockerfile
    # Every address of its container, which is on this project's own network.
    command: dask scheduler --host 0.0.0.0 --no-dashboard --dashboard-address 127.0.0.1:0
    ports:
      - 127.0.0.1:8786:8786

  worker:
    <<: *sweepfarm
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0
    depends_on: [scheduler]
    restart: unless-stopped
    deploy:
      replicas: 2

volumes:
  results:
