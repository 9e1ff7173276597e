# For `promtool test rules`: a router with every fault fires each alert, and a sound one none.
rule_files: [../../packaging/prometheus-alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="weir",instance="sound"}', values: 1x40}
      - {series: 'up{job="weir",instance="faulty"}', values: 0x40}
      - {series: 'weir_port_up{instance="sound"}', values: 1x40}
      - {series: 'weir_port_up{instance="faulty"}', values: 0x40}
      - {series: 'weir_warnings{instance="sound"}', values: 0x40}
      - {series: 'weir_warnings{instance="faulty"}', values: 2x40}
      - {series: 'weir_subscribers_stale{instance="sound"}', values: 0x40}
      - {series: 'weir_subscribers_stale{instance="faulty"}', values: 1x40}
      - {series: 'weir_rx_packets_total{instance="sound"}', values: 0+100000x40}
      - {series: 'weir_rx_packets_total{instance="faulty"}', values: 0+100000x40}
      - {series: 'weir_rx_missed_packets_total{instance="sound"}', values: 0+10x40}
      - {series: 'weir_rx_missed_packets_total{instance="faulty"}', values: 0+200x40}
      - {series: 'weir_worker_busy_seconds_total{instance="sound"}', values: 0+30x40}
      - {series: 'weir_worker_busy_seconds_total{instance="faulty"}', values: 0+59x40}
      - {series: 'weir_node_tx_bytes_total{instance="sound"}', values: 0+5900x40}
      - {series: 'weir_node_tx_bytes_total{instance="faulty"}', values: 0+5900x40}
      - {series: 'weir_node_rate_bytes_per_second{instance="sound"}', values: 0x40}
      - {series: 'weir_node_rate_bytes_per_second{instance="faulty"}', values: 100x40}
      - {series: 'weir_node_rtt_seconds{direction="down",instance="sound"}', values: 0.02x40}
      - {series: 'weir_node_rtt_seconds{direction="down",instance="faulty"}', values: 0.2x40}
      - {series: 'weir_node_subscriber_loss_ratio{instance="sound"}', values: 0.001x40}
      - {series: 'weir_node_subscriber_loss_ratio{instance="faulty"}', values: 0.05x40}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: '{instance="faulty"}', value: 9}]
