# promtool test rules rules_test.yml. Samples are a minute apart, and the clock starts at 0.
rule_files: [rules.yml]

tests:
  - name: A target stays down; another misses one scrape, and a third is not ours
    interval: 1m
    input_series:
      - series: up{job="vsmgw-gateway", instance="a"}
        values: 1x4 0x10
      - series: up{job="vsmgw-gateway", instance="b"}
        values: 1x7 0 1x10
      - series: up{job="node", instance="x"}
        values: 0x15
    alert_rule_test:
      - {eval_time: 6m, alertname: VsmgwTargetDown, exp_alerts: []}
      - eval_time: 8m
        alertname: VsmgwTargetDown
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-gateway, instance: a}
            exp_annotations:
              summary: vsmgw-gateway at a does not answer

  - name: The concentrators leave DNS, then the gateways
    interval: 1m
    input_series:
      - series: up{job="vsmgw-gateway", instance="a"}
        values: 1x9 stale
      - series: up{job="vsmgw-concentrator", instance="x"}
        values: 1x4 stale
    alert_rule_test:
      - {eval_time: 4m, alertname: VsmgwTargetsAbsent, exp_alerts: []}
      - eval_time: 8m
        alertname: VsmgwTargetsAbsent
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-concentrator}
            exp_annotations:
              summary: No replica of vsmgw-concentrator is found
      - eval_time: 13m
        alertname: VsmgwTargetsAbsent
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-concentrator}
            exp_annotations:
              summary: No replica of vsmgw-concentrator is found
          - exp_labels: {severity: critical, job: vsmgw-gateway}
            exp_annotations:
              summary: No replica of vsmgw-gateway is found

  - name: One shard's task is replaced, and another's is not
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x4 stale
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h1"}
        values: _x6 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h2"}
        values: 1x9 stale
    alert_rule_test:
      - {eval_time: 8m, alertname: VsmgwShardAbsent, exp_alerts: []}
      - eval_time: 60m
        alertname: VsmgwShardAbsent
        exp_alerts:
          - exp_labels: {severity: critical, shard: h2}
            exp_annotations:
              summary: No replica of shard h2 answers

  - name: The database is away for a moment, and then for long
    interval: 1m
    input_series:
      - series: vsmgw_gateway_ready{job="vsmgw-gateway", instance="a"}
        values: 1 0 1 1 0x5
      - series: vsmgw_concentrator_ready{job="vsmgw-concentrator", instance="x"}
        values: 1 0 1 1 0x5
    alert_rule_test:
      - {eval_time: 1m, alertname: VsmgwNotReady, exp_alerts: []}
      - eval_time: 6m
        alertname: VsmgwNotReady
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-gateway, instance: a}
            exp_annotations:
              summary: vsmgw-gateway at a cannot store readings
          - exp_labels: {severity: critical, job: vsmgw-concentrator, instance: x}
            exp_annotations:
              summary: vsmgw-concentrator at x cannot store readings

  - name: The lead is handed over, and later lost
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_leader{job="vsmgw-gateway", instance="a"}
        values: 1 1 0x20
      - series: vsmgw_gateway_leader{job="vsmgw-gateway", instance="b"}
        values: 0 0 0 1x6 0x10
      - series: vsmgw_gateway_leader{job="vsmgw-gateway", instance="c"}
        values: 1x20
    alert_rule_test:
      - {eval_time: 2m, alertname: VsmgwNoLeader, exp_alerts: []}
      - {eval_time: 8m, alertname: VsmgwNoLeader, exp_alerts: []}
      - eval_time: 13m
        alertname: VsmgwNoLeader
        exp_alerts:
          - exp_labels: {severity: critical, shard: h1}
            exp_annotations:
              summary: No replica of shard h1 forwards

  - name: A process restarts in place, and then settles
    interval: 1m
    input_series:
      - series: up{job="vsmgw-concentrator", instance="x"}
        values: 1x60
      - series: process_start_time_seconds{job="vsmgw-concentrator", instance="x"}
        values: -9000x4 300x1 420x1 540x1 660x50
    alert_rule_test:
      - {eval_time: 10m, alertname: VsmgwRestarting, exp_alerts: []}
      - eval_time: 12m
        alertname: VsmgwRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: vsmgw-concentrator}
            exp_annotations:
              summary: 3 processes of vsmgw-concentrator began and ended within 30 minutes
      - {eval_time: 45m, alertname: VsmgwRestarting, exp_alerts: []}

  - name: One replica's task is replaced again and again, until none is left
    interval: 1m
    input_series:
      - series: up{job="vsmgw-gateway", instance="a"}
        values: 1x4 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="a"}
        values: -9000x4 stale
      - series: up{job="vsmgw-gateway", instance="b"}
        values: _x5 1x1 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="b"}
        values: _x5 300x1 stale
      - series: up{job="vsmgw-gateway", instance="c"}
        values: _x7 1x1 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="c"}
        values: _x7 420x1 stale
      - series: up{job="vsmgw-gateway", instance="d"}
        values: _x9 1x1 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="d"}
        values: _x9 540x1 stale
    alert_rule_test:
      - {eval_time: 10m, alertname: VsmgwRestarting, exp_alerts: []}
      - eval_time: 12m
        alertname: VsmgwRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: vsmgw-gateway}
            exp_annotations:
              summary: 3 processes of vsmgw-gateway began and ended within 30 minutes

  - name: Tasks go before they ever answer, beside one that is well
    interval: 1m
    input_series:
      - series: up{job="vsmgw-gateway", instance="a"}
        values: 1x30
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="a"}
        values: 0x30
      - series: up{job="vsmgw-gateway", instance="b"}
        values: 0 stale
      - series: up{job="vsmgw-gateway", instance="c"}
        values: _x2 0 stale
      - series: up{job="vsmgw-gateway", instance="d"}
        values: _x4 0 stale
    alert_rule_test:
      - {eval_time: 4m, alertname: VsmgwRestarting, exp_alerts: []}
      - eval_time: 6m
        alertname: VsmgwRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: vsmgw-gateway}
            exp_annotations:
              summary: 3 processes of vsmgw-gateway began and ended within 30 minutes

  - name: A rolling update replaces three replicas once
    interval: 1m
    input_series:
      - series: up{job="vsmgw-gateway", instance="a"}
        values: 1x4 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="a"}
        values: -9000x4 stale
      - series: up{job="vsmgw-gateway", instance="b"}
        values: 1x5 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="b"}
        values: -9000x5 stale
      - series: up{job="vsmgw-gateway", instance="c"}
        values: 1x6 stale
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="c"}
        values: -9000x6 stale
      - series: up{job="vsmgw-gateway", instance="d"}
        values: _x5 1x30
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="d"}
        values: _x5 300x30
      - series: up{job="vsmgw-gateway", instance="e"}
        values: _x6 1x30
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="e"}
        values: _x6 360x30
      - series: up{job="vsmgw-gateway", instance="f"}
        values: _x7 1x30
      - series: process_start_time_seconds{job="vsmgw-gateway", instance="f"}
        values: _x7 420x30
    alert_rule_test:
      - {eval_time: 4m, alertname: VsmgwRestarting, exp_alerts: []}
      - {eval_time: 10m, alertname: VsmgwRestarting, exp_alerts: []}

  - name: One backlog is stuck, one moves and one is empty
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="d", shard="h3"}
        values: 1x60
      - series: vsmgw_gateway_backlog_oldest_timestamp_seconds{job="vsmgw-gateway", instance="a"}
        values: 0 60x20
      - series: vsmgw_gateway_backlog_oldest_timestamp_seconds{job="vsmgw-gateway", instance="b"}
        values: 0 60x20
      - series: vsmgw_gateway_backlog_oldest_timestamp_seconds{job="vsmgw-gateway", instance="c"}
        values: 0+59x20
      - series: vsmgw_gateway_backlog_oldest_timestamp_seconds{job="vsmgw-gateway", instance="d"}
        values: 0x20
    alert_rule_test:
      - {eval_time: 6m, alertname: VsmgwBacklogOld, exp_alerts: []}
      - eval_time: 11m
        alertname: VsmgwBacklogOld
        exp_alerts:
          - exp_labels: {severity: warning, shard: h1}
            exp_annotations:
              summary: A reading has waited in shard h1 for 10m 0s

  - name: Two replicas report the same parked readings
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_parked_readings{job="vsmgw-gateway", instance="a"}
        values: 0x4 3x20
      - series: vsmgw_gateway_parked_readings{job="vsmgw-gateway", instance="b"}
        values: 0x4 3x20
      - series: vsmgw_gateway_parked_readings{job="vsmgw-gateway", instance="c"}
        values: 0x25
    alert_rule_test:
      - {eval_time: 9m, alertname: VsmgwReadingsParked, exp_alerts: []}
      - eval_time: 11m
        alertname: VsmgwReadingsParked
        exp_alerts:
          - exp_labels: {severity: critical, shard: h1}
            exp_annotations:
              summary: The concentrator refuses 3 readings that shard h1 acknowledged

  - name: A quota proves too small, and then the journal cannot be read
    interval: 1m
    input_series:
      - series: vsmgw_gateway_quota_alarm{job="vsmgw-gateway", instance="a"}
        values: 0x4 1x4
      - series: vsmgw_status_gap{job="vsmgw-gateway", instance="a"}
        values: 0x9 1x9
    alert_rule_test:
      - {eval_time: 4m, alertname: VsmgwQuotaTooSmall, exp_alerts: []}
      - eval_time: 6m
        alertname: VsmgwQuotaTooSmall
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-gateway, instance: a}
            exp_annotations:
              summary: The quota of a is too small for what it must keep
      - {eval_time: 11m, alertname: VsmgwStatusIncomplete, exp_alerts: []}
      - eval_time: 13m
        alertname: VsmgwStatusIncomplete
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-gateway, instance: a}
            exp_annotations:
              summary: a cannot read its own state

  - name: Two replicas report the same silent meters
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_silent_meters{job="vsmgw-gateway", instance="a"}
        values: 0x4 3x20
      - series: vsmgw_gateway_silent_meters{job="vsmgw-gateway", instance="b"}
        values: 0x4 3x20
      - series: vsmgw_gateway_silent_meters{job="vsmgw-gateway", instance="c"}
        values: 0x25
      - series: vsmgw_gateway_overdue_meters{job="vsmgw-gateway", instance="a"}
        values: 0x25
      - series: vsmgw_gateway_overdue_meters{job="vsmgw-gateway", instance="c"}
        values: 0x4 7x20
    alert_rule_test:
      - {eval_time: 19m, alertname: VsmgwMetersNeverSeen, exp_alerts: []}
      - eval_time: 21m
        alertname: VsmgwMetersNeverSeen
        exp_alerts:
          - exp_labels: {severity: warning, shard: h2}
            exp_annotations:
              summary: 7 meter(s) of shard h2 have never sent a reading
      - {eval_time: 19m, alertname: VsmgwMetersSilent, exp_alerts: []}
      - eval_time: 21m
        alertname: VsmgwMetersSilent
        exp_alerts:
          - exp_labels: {severity: warning, shard: h1}
            exp_annotations:
              summary: 3 meter(s) of shard h1 have stopped sending

  - name: By ack_seconds, 2 % are slow in one shard and 0.5 % in another; a third is idle
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h3"}
        values: 1x60
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="a", le="0.25"}
        values: 0+980x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="a", le="1.0"}
        values: 0+1000x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="a", le="+Inf"}
        values: 0+1000x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="b", le="0.25"}
        values: 0+995x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="b", le="1.0"}
        values: 0+1000x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="b", le="+Inf"}
        values: 0+1000x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="c", le="0.25"}
        values: 7x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="c", le="1.0"}
        values: 7x20
      - series: vsmgw_gateway_ack_seconds_bucket{job="vsmgw-gateway", instance="c", le="+Inf"}
        values: 7x20
    alert_rule_test:
      - {eval_time: 8m, alertname: VsmgwAcksSlow, exp_alerts: []}
      - eval_time: 15m
        alertname: VsmgwAcksSlow
        exp_alerts:
          - exp_labels: {severity: warning, shard: h1}
            exp_annotations:
              summary: The p99 from arrival to ack in shard h1 is above 250 ms

  - name: By end_to_end_seconds, 2 % are slow in one shard and 0.5 % in another; a third is idle
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h3"}
        values: 1x60
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="a", le="2.5"}
        values: 0+980x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="a", le="10.0"}
        values: 0+1000x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="a", le="+Inf"}
        values: 0+1000x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="b", le="2.5"}
        values: 0+995x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="b", le="10.0"}
        values: 0+1000x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="b", le="+Inf"}
        values: 0+1000x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="c", le="2.5"}
        values: 7x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="c", le="10.0"}
        values: 7x20
      - series: vsmgw_gateway_end_to_end_seconds_bucket{job="vsmgw-gateway", instance="c", le="+Inf"}
        values: 7x20
    alert_rule_test:
      - {eval_time: 8m, alertname: VsmgwDeliverySlow, exp_alerts: []}
      - eval_time: 15m
        alertname: VsmgwDeliverySlow
        exp_alerts:
          - exp_labels: {severity: warning, shard: h1}
            exp_annotations:
              summary: The p99 from shard h1 to the concentrator is above 2.5 s

  - name: A shard's only meter sends junk every 15 minutes; others see a trickle and a burst
    interval: 1m
    input_series:
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="a", shard="h1"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="b", shard="h2"}
        values: 1x60
      - series: vsmgw_gateway_shard_info{job="vsmgw-gateway", instance="c", shard="h3"}
        values: 1x60
      - series: vsmgw_gateway_readings_accepted_total{job="vsmgw-gateway", instance="a"}
        values: 0x60
      - series: vsmgw_gateway_readings_refused_total{job="vsmgw-gateway", instance="a", cause="checksum"}
        values: 0 1x14 2x14 3x14
      - series: vsmgw_gateway_readings_accepted_total{job="vsmgw-gateway", instance="b"}
        values: 0+1000x60
      - series: vsmgw_gateway_readings_refused_total{job="vsmgw-gateway", instance="b", cause="checksum"}
        values: 0+5x60
      - series: vsmgw_gateway_readings_accepted_total{job="vsmgw-gateway", instance="c"}
        values: 0+10x60
      - series: vsmgw_gateway_readings_refused_total{job="vsmgw-gateway", instance="c", cause="checksum"}
        values: 0 500x60
    alert_rule_test:
      - {eval_time: 18m, alertname: VsmgwInputRefused, exp_alerts: []}
      - eval_time: 35m
        alertname: VsmgwInputRefused
        exp_alerts:
          - exp_labels: {severity: warning, shard: h1, cause: checksum}
            exp_annotations:
              summary: Shard h1 keeps quarantining input as checksum

  - name: One batch is refused at every try, and another once
    interval: 1m
    input_series:
      - series: vsmgw_concentrator_readings_refused_total{job="vsmgw-concentrator", instance="x", cause="unknown_gateway"}
        values: 0 3x4 6x4 9x4 12x4
      - series: vsmgw_concentrator_readings_refused_total{job="vsmgw-concentrator", instance="x", cause="bad_signature"}
        values: 0 3x20
    alert_rule_test:
      - {eval_time: 8m, alertname: VsmgwBatchesRefused, exp_alerts: []}
      - eval_time: 18m
        alertname: VsmgwBatchesRefused
        exp_alerts:
          - exp_labels: {severity: warning, cause: unknown_gateway}
            exp_annotations:
              summary: The concentrator keeps refusing batches as unknown_gateway

  - name: Certificates end in 30 days and 5 minutes, and in 7 days and 5 minutes
    interval: 1m
    input_series:
      - series: vsmgw_gateway_certificate_expiry_timestamp_seconds{job="vsmgw-gateway", instance="a"}
        values: 2592300x10
      - series: vsmgw_gateway_certificate_expiry_timestamp_seconds{job="vsmgw-gateway", instance="b"}
        values: 63072000x10
      - series: vsmgw_concentrator_certificate_expiry_timestamp_seconds{job="vsmgw-concentrator", instance="x"}
        values: 605100x10 63072000x5
    alert_rule_test:
      - eval_time: 4m
        alertname: VsmgwCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, job: vsmgw-concentrator}
            exp_annotations:
              summary: A certificate that vsmgw-concentrator depends on ends within 30 days
      - eval_time: 6m
        alertname: VsmgwCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, job: vsmgw-concentrator}
            exp_annotations:
              summary: A certificate that vsmgw-concentrator depends on ends within 30 days
          - exp_labels: {severity: warning, job: vsmgw-gateway}
            exp_annotations:
              summary: A certificate that vsmgw-gateway depends on ends within 30 days
      - {eval_time: 4m, alertname: VsmgwCertificateNearlyExpired, exp_alerts: []}
      - eval_time: 6m
        alertname: VsmgwCertificateNearlyExpired
        exp_alerts:
          - exp_labels: {severity: critical, job: vsmgw-concentrator}
            exp_annotations:
              summary: A certificate that vsmgw-concentrator depends on ends within 7 days, or has ended
      - {eval_time: 12m, alertname: VsmgwCertificateNearlyExpired, exp_alerts: []}

  - name: A conflict, and then an hour without one
    interval: 1m
    input_series:
      - series: vsmgw_concentrator_readings_conflicting_total{job="vsmgw-concentrator", instance="x"}
        values: 0x5 1x70
    alert_rule_test:
      - {eval_time: 5m, alertname: VsmgwReadingsConflict, exp_alerts: []}
      - eval_time: 7m
        alertname: VsmgwReadingsConflict
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Readings were kept aside, since their meter had sent other values for the same time
      - {eval_time: 70m, alertname: VsmgwReadingsConflict, exp_alerts: []}

  - name: Certificates have two years left
    interval: 1m
    input_series:
      - series: vsmgw_gateway_certificate_expiry_timestamp_seconds{job="vsmgw-gateway", instance="a"}
        values: 63072000x5
      - series: vsmgw_concentrator_certificate_expiry_timestamp_seconds{job="vsmgw-concentrator", instance="x"}
        values: 63072000x5
    alert_rule_test:
      - {eval_time: 5m, alertname: VsmgwCertificateExpiring, exp_alerts: []}

  - name: The head end fails for a moment, and then for long, across a restart
    interval: 1m
    input_series:
      - series: vsmgw_concentrator_headend_failing{job="vsmgw-concentrator", instance="x"}
        values: 0 1 1 0x11 1x4 0 1x10
      - series: vsmgw_concentrator_headend_failing{job="vsmgw-concentrator", instance="y"}
        values: 0x32
    alert_rule_test:
      - {eval_time: 14m, alertname: VsmgwHeadEndFailing, exp_alerts: []}
      - eval_time: 26m
        alertname: VsmgwHeadEndFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The concentrator cannot send readings to the head end

  - name: Both concentrators show an alarm about lost data, until it is acknowledged
    interval: 1m
    input_series:
      - series: vsmgw_concentrator_unacknowledged_alarms{job="vsmgw-concentrator", instance="x"}
        values: 0 1x4 0x4
      - series: vsmgw_concentrator_unacknowledged_alarms{job="vsmgw-concentrator", instance="y"}
        values: 0 1x4 0x4
    alert_rule_test:
      - eval_time: 1m
        alertname: VsmgwDataAlarm
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 1 alarm(s) about lost data or copied hosts wait to be acknowledged
      - {eval_time: 7m, alertname: VsmgwDataAlarm, exp_alerts: []}

  - name: One host's alarm passes, while another's and the concentrator's stay
    interval: 1m
    input_series:
      - series: vsmgw_gateway_alarms{job="vsmgw-gateway", instance="a"}
        values: 1x9 0x10
      - series: vsmgw_gateway_alarms{job="vsmgw-gateway", instance="b"}
        values: 2x20
      - series: vsmgw_concentrator_alarms{job="vsmgw-concentrator", instance="x"}
        values: 1x20
    alert_rule_test:
      - {eval_time: 14m, alertname: VsmgwAlarm, exp_alerts: []}
      - eval_time: 16m
        alertname: VsmgwAlarm
        exp_alerts:
          - exp_labels: {severity: warning, job: vsmgw-gateway, instance: b}
            exp_annotations:
              summary: vsmgw-gateway at b shows 2 alarm(s)
          - exp_labels: {severity: warning, job: vsmgw-concentrator, instance: x}
            exp_annotations:
              summary: vsmgw-concentrator at x shows 1 alarm(s)
