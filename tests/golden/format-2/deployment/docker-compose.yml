# Needs the image: run `docker build -t feederflex .` in feederflex's source.
# `docker compose up` leaves the result in collector/run.

x-confined: &confined
  image: feederflex
  # Must own the folders. To choose: export FEEDERFLEX_USER="$(id -u):$(id -g)"
  user: "${FEEDERFLEX_USER:-1000:1000}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-agent: &agent
  <<: *confined
  pull_policy: never
  command: [feederflex, agent, /agent/agent.toml, --compose]
  restart: "on-failure:5"

services:
  collector:
    <<: *agent
    volumes: ["./collector:/agent"]
  bus-grid:
    <<: *agent
    volumes: ["./bus-grid:/agent"]
  bus-farm:
    <<: *agent
    volumes: ["./bus-farm:/agent"]
  bus-mill:
    <<: *agent
    volumes: ["./bus-mill:/agent"]
