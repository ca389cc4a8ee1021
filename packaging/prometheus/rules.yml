# Alert rules for emsvc. They expect the job name of prometheus.yml beside this file.
groups:
  - name: emsvc
    rules:
      - alert: EmsvcDaemonDown
        expr: up{job="emsvc"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer scrapes: check that its daemon is running"}
      - alert: EmsvcCallsWouldFail
        expr: emsvc_healthy == 0
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "Calls would not get through {{ $labels.instance }}: /healthz says why"}
      - alert: EmsvcRelayUnreachable
        expr: emsvc_relays_unreachable > 0
        labels: {severity: critical}
        annotations: {summary: "Relays that fail their health check: {{ $value }}. Run `pona status` to list them"}
      - alert: EmsvcCallerKeptWaiting
        expr: increase(emsvc_all_routes_failed_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "A caller had to wait, because no PSAP route answered: run `pona doctor`"}
      - alert: EmsvcCallWithoutLocation
        expr: increase(emsvc_calls_without_location_total[15m]) > 0 or increase(emsvc_locations_refused_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "A call had no location, or its PSAP refused the location: see `pona calls` and `pona audit`"}
      - alert: EmsvcSiteNotNotified
        expr: emsvc_notifications_waiting > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Notifications are not being delivered: run `pona notify test`"}
      - alert: EmsvcRouteDown
        expr: emsvc_route_up == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Route {{ $labels.route }} does not answer: run `pona doctor`"}
      - alert: EmsvcAudioLoss
        expr: >-
          increase(emsvc_audio_packets_lost_total[1h])
          / (increase(emsvc_audio_packets_total[1h]) + increase(emsvc_audio_packets_lost_total[1h])) > 0.02
        labels: {severity: warning}
        annotations: {summary: "Calls lost more than 2% of their audio: see `pona calls`"}
      - alert: EmsvcFlood
        expr: rate(emsvc_frames_dropped_total{reason=~".*_budget"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} drops frames over a rate limit ({{ $labels.reason }}): find the sender with its trace command"}
      - alert: EmsvcClusterSplit
        expr: emsvc_cluster_whole == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach NATS or another PONA: run `pona status`"}
      - alert: EmsvcAlarmStands
        expr: emsvc_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has an alarm: run its status command"}
