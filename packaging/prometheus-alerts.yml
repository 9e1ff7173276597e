# Alert rules for Weir's metrics. List this file under rule_files, and name the scrape job "weir".
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job="weir"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer, so its traffic may be unshaped or stopped."}
      - alert: WeirLinkDown
        expr: weir_port_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The link of {{ $labels.port }} is down."}
      - alert: WeirWarnings
        expr: weir_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The router has warnings; `router status` lists them."}
      - alert: WeirSubscribersStale
        expr: weir_subscribers_stale == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The subscribers' files were refused, and older ones are in force."}
      - alert: WeirMissingPackets
        expr: rate(weir_rx_missed_packets_total[5m]) > 0.001 * rate(weir_rx_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.port }} loses over 0.1% of its packets before the router sees them."}
      - alert: WeirWorkerOverloaded
        expr: rate(weir_worker_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Worker {{ $labels.worker }} is over 90% busy."}
      - alert: WeirNodeFull
        expr: rate(weir_node_tx_bytes_total[5m]) / (weir_node_rate_bytes_per_second > 0) > 0.9
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} has been full for half an hour, in the direction {{ $labels.direction }}."}
      - alert: WeirNodeSlowBeyondShaper
        expr: weir_node_rtt_seconds{direction="down"} > 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Round trips to the subscribers of {{ $labels.node }} take over 100 ms; check the link, or lower the node's rate."}
      - alert: WeirNodeLossBeyondShaper
        expr: weir_node_subscriber_loss_ratio > 0.02
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Over 2% of TCP's packets are lost between the router and the subscribers of {{ $labels.node }}."}
