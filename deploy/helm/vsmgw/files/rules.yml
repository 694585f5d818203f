groups:
  - name: vsmgw
    rules:
      # Every replica reports these for its whole shard, so a sum over replicas would be too high.
      - record: shard:vsmgw_gateway_backlog_age_seconds:max
        expr: |
          max by (shard) (
            (time() - vsmgw_gateway_backlog_oldest_timestamp_seconds)
            * (vsmgw_gateway_backlog_oldest_timestamp_seconds > bool 0)
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_backlog_readings:max
        expr: |
          max by (shard) (
            vsmgw_gateway_backlog_readings
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_parked_readings:max
        expr: |
          max by (shard) (
            vsmgw_gateway_parked_readings
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_unsent_results:max
        expr: |
          max by (shard) (
            vsmgw_gateway_unsent_results
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_silent_meters:max
        expr: |
          max by (shard) (
            vsmgw_gateway_silent_meters
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_overdue_meters:max
        expr: |
          max by (shard) (
            vsmgw_gateway_overdue_meters
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_gateways:max
        expr: |
          max by (shard) (
            vsmgw_gateway_gateways
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_journal_bytes:max
        expr: |
          max by (shard) (
            vsmgw_gateway_journal_bytes
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
      - record: shard:vsmgw_gateway_quota_bytes:max
        expr: |
          max by (shard) (
            vsmgw_gateway_quota_bytes
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )

      - record: shard:vsmgw_gateway_leader:sum
        expr: |
          sum by (shard) (
            vsmgw_gateway_leader
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )

      # Processes that both began and ended in the last 30 minutes, which is none after a first
      # deployment or a rolling update. The terms are: starts at an address that was in use, first
      # starts at an address, less those that still run, and tasks that went without ever answering.
      - record: job:vsmgw_short_lived_processes:count30m
        expr: |
          sum by (job) (
            (
              changes(process_start_time_seconds{job=~"vsmgw-.+"}[30m])
              + (min_over_time(process_start_time_seconds{job=~"vsmgw-.+"}[30m]) > bool time() - 1800)
            )
            or (max_over_time(up{job=~"vsmgw-.+"}[30m]) == bool 0 unless up)
          )
          - (
            sum by (job) (process_start_time_seconds{job=~"vsmgw-.+"} > bool time() - 1800)
            or 0 * count by (job) (max_over_time(up{job=~"vsmgw-.+"}[30m]))
          )

      - alert: VsmgwTargetDown
        expr: up{job=~"vsmgw-.+"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} does not answer"

      - alert: VsmgwTargetsAbsent
        expr: absent(up{job="vsmgw-gateway"}) or absent(up{job="vsmgw-concentrator"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica of {{ $labels.job }} is found"

      # A shard without tasks leaves DNS, so it has no target that could be down.
      - alert: VsmgwShardAbsent
        expr: |
          group by (shard) (max_over_time(vsmgw_gateway_shard_info[1d]))
          unless on (shard) vsmgw_gateway_shard_info
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica of shard {{ $labels.shard }} answers"

      - alert: VsmgwNotReady
        expr: vsmgw_gateway_ready == 0 or vsmgw_concentrator_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} cannot store readings"

      - alert: VsmgwNoLeader
        expr: shard:vsmgw_gateway_leader:sum == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica of shard {{ $labels.shard }} forwards"

      - alert: VsmgwRestarting
        expr: job:vsmgw_short_lived_processes:count30m >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} processes of {{ $labels.job }} began and ended within 30 minutes"

      - alert: VsmgwBacklogOld
        expr: shard:vsmgw_gateway_backlog_age_seconds:max > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A reading has waited in shard {{ $labels.shard }} for {{ $value | humanizeDuration }}"

      - alert: VsmgwReadingsParked
        expr: shard:vsmgw_gateway_parked_readings:max > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The concentrator refuses {{ $value }} readings that shard {{ $labels.shard }} acknowledged"

      - alert: VsmgwQuotaTooSmall
        expr: vsmgw_gateway_quota_alarm > 0
        labels: {severity: critical}
        annotations:
          summary: "The quota of {{ $labels.instance }} is too small for what it must keep"

      - alert: VsmgwStatusIncomplete
        expr: vsmgw_status_gap > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its own state"

      - alert: VsmgwAcksSlow
        expr: |
          histogram_quantile(0.99, sum by (shard, le) (
            rate(vsmgw_gateway_ack_seconds_bucket[5m])
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The p99 from arrival to ack in shard {{ $labels.shard }} is above 250 ms"

      - alert: VsmgwDeliverySlow
        expr: |
          histogram_quantile(0.99, sum by (shard, le) (
            rate(vsmgw_gateway_end_to_end_seconds_bucket[5m])
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The p99 from shard {{ $labels.shard }} to the concentrator is above 2.5 s"

      # The window spans meters that send every 15 minutes. One burst has left it before `for` ends.
      - alert: VsmgwInputRefused
        expr: |
          sum by (shard, cause) (
            rate(vsmgw_gateway_readings_refused_total[20m])
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
          > on (shard) group_left () 0.01 * sum by (shard) (
            rate(vsmgw_gateway_readings_accepted_total[20m])
            * on (job, instance) group_left (shard) vsmgw_gateway_shard_info
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} keeps quarantining input as {{ $labels.cause }}"

      # Parked readings are tried again every 5 minutes at the latest.
      - alert: VsmgwBatchesRefused
        expr: sum by (cause) (rate(vsmgw_concentrator_readings_refused_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The concentrator keeps refusing batches as {{ $labels.cause }}"

      - alert: VsmgwReadingsConflict
        expr: sum(increase(vsmgw_concentrator_readings_conflicting_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Readings were kept aside, since their meter had sent other values for the same time

      # The window spans a restart, after which the first try has yet to fail.
      - alert: VsmgwHeadEndFailing
        expr: max(max_over_time(vsmgw_concentrator_headend_failing[2m])) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The concentrator cannot send readings to the head end"

      - alert: VsmgwDataAlarm
        expr: max(vsmgw_concentrator_unacknowledged_alarms) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} alarm(s) about lost data or copied hosts wait to be acknowledged"

      # For every alarm of `vsmgw status` that a service raises, also those without a rule here.
      - alert: VsmgwAlarm
        expr: vsmgw_gateway_alarms > 0 or vsmgw_concentrator_alarms > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} shows {{ $value }} alarm(s)"

      - alert: VsmgwMetersSilent
        expr: shard:vsmgw_gateway_silent_meters:max > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} meter(s) of shard {{ $labels.shard }} have stopped sending"

      - alert: VsmgwMetersNeverSeen
        expr: shard:vsmgw_gateway_overdue_meters:max > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} meter(s) of shard {{ $labels.shard }} have never sent a reading"

      - alert: VsmgwCertificateExpiring
        expr: |
          min by (job) (
            vsmgw_gateway_certificate_expiry_timestamp_seconds
            or vsmgw_concentrator_certificate_expiry_timestamp_seconds
          ) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "A certificate that {{ $labels.job }} depends on ends within 30 days"

      - alert: VsmgwCertificateNearlyExpired
        expr: |
          min by (job) (
            vsmgw_gateway_certificate_expiry_timestamp_seconds
            or vsmgw_concentrator_certificate_expiry_timestamp_seconds
          ) - time() < 7 * 86400
        labels: {severity: critical}
        annotations:
          summary: "A certificate that {{ $labels.job }} depends on ends within 7 days, or has ended"
