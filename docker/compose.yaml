# A daemon, a simulated instrument, and the viewer on http://localhost:5006.
# They share one network namespace, so the daemon's sockets stay on loopback. An idle container
# owns it: a namespace ends with its owner, and the daemon must be free to restart.

x-image: &image
  image: osu-daemon
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-client: &client
  <<: *image
  network_mode: service:network
  healthcheck:
    disable: true
  depends_on:
    daemon:
      condition: service_healthy

services:
  network:
    <<: *image
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [sleep, infinity]
    restart: unless-stopped
    healthcheck:
      disable: true
    ports: ["127.0.0.1:5006:5006"]

  daemon:
    <<: *image
    network_mode: service:network
    depends_on: [network]
    command: [osu, serve, -k, "3"]
    restart: unless-stopped
    volumes: ["data:/data"]

  simulator:
    <<: *client
    command:
      - sh
      - -c
      - osu-sim generate powder --spikes 0.01 --force --out /tmp/map.npz && osu-sim replay /tmp/map.npz --rate 50

  viewer:
    <<: *client
    command: [osu, view, --host, 0.0.0.0, --allow-insecure, --no-browser]
    restart: unless-stopped

volumes:
  data:
