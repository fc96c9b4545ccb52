groups:
  - name: beliefstream
    rules:
      - alert: BeliefstreamDown
        expr: up{job="beliefstream"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The worker at {{ $labels.instance }} does not answer."
          runbook: docs/runbook.md#beliefstreamdown

      - alert: BeliefstreamStalled
        expr: beliefstream_stalled_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: "The worker at {{ $labels.instance }} has work but makes no progress."
          runbook: docs/runbook.md#beliefstreamstalled

      # More is waiting than a minute's work, and the backlog is not shrinking.
      - alert: BeliefstreamLagging
        expr: |
          beliefstream_lag_events > 1000
          and beliefstream_lag_events > 60 * sum without (outcome) (rate(beliefstream_cases_total[5m]))
          and deriv(beliefstream_lag_events[5m]) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} is not keeping up with its cases."
          runbook: docs/runbook.md#beliefstreamlagging

      # An idle model writes no snapshots, and needs none.
      - alert: BeliefstreamSnapshotStale
        expr: time() - beliefstream_snapshot_timestamp_seconds > 600 and beliefstream_unsaved_events > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} is learning, but has stored no snapshot for over ten minutes."
          runbook: docs/runbook.md#beliefstreamsnapshotstale

      - alert: BeliefstreamManyRejections
        expr: |
          sum without (reason) (increase(beliefstream_rejections_total[15m])) >= 10
          and sum without (reason) (increase(beliefstream_rejections_total[15m]))
            > 0.05 * sum without (outcome) (increase(beliefstream_cases_total[15m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} rejects more than 5% of its events."
          runbook: docs/runbook.md#beliefstreammanyrejections

      # On a fast stream a faded node can drift and recover between two scrapes, so the counter counts too.
      - alert: BeliefstreamDrift
        expr: beliefstream_node_drifting == 1 or increase(beliefstream_node_drift_alarms_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The cases stopped fitting {{ $labels.node }} in {{ $labels.model }}."
          runbook: docs/runbook.md#beliefstreamdrift

      - alert: BeliefstreamDiagnosisWorse
        expr: max without (verdict) (beliefstream_diagnosis_verdict{verdict="worse_than_prior"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} diagnoses {{ $labels.target }} worse than its prior does."
          runbook: docs/runbook.md#beliefstreamdiagnosisworse

      # Not for a diagnosis that is merely unproven, or that calibration mends.
      - alert: BeliefstreamDiagnosisUnskilled
        expr: |
          max without (verdict) (beliefstream_diagnosis_verdict{verdict="no_better_than_base_rate"}) == 1
          and beliefstream_diagnosis_scored_cases >= 1000
          and min without (forecaster, span) (beliefstream_diagnosis_brier{forecaster=~"model|calibrated", span="recent"})
            > 0.99 * min without (forecaster, span) (beliefstream_diagnosis_brier{forecaster="base_rate", span="recent"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} diagnoses {{ $labels.target }} no better than the base rate does."
          runbook: docs/runbook.md#beliefstreamdiagnosisunskilled

      - alert: BeliefstreamNotice
        expr: beliefstream_notice == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} has the notice {{ $labels.kind }}. Its page gives the remedy."
          runbook: docs/runbook.md#beliefstreamnotice

      - alert: BeliefstreamWorseThanPrior
        expr: |
          beliefstream_sampled_log_loss > 1.01 * beliefstream_prior_log_loss
          and ignoring (outcome) beliefstream_cases_total{outcome="learned"} >= 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} predicts recent cases worse than its prior does."
          runbook: docs/runbook.md#beliefstreamworsethanprior
