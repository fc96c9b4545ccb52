# Run with `promtool test rules alerts.test.yml`. In each test one series must fire, and the others stay silent.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a worker that stays down, but not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="beliefstream", instance="a"}', values: 1 1 0x10}
      - {series: 'up{job="beliefstream", instance="b"}', values: 1x4 0 1x10}
    alert_rule_test:
      - {alertname: BeliefstreamDown, eval_time: 3m, exp_alerts: []}
      - alertname: BeliefstreamDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: beliefstream, instance: a}
            exp_annotations:
              summary: The worker at a does not answer.
              runbook: docs/runbook.md#beliefstreamdown

  - name: a stall, but not a short pause
    interval: 1m
    input_series:
      - {series: 'beliefstream_stalled_seconds{instance="a"}', values: 0 30 90}
      - {series: 'beliefstream_stalled_seconds{instance="b"}', values: 0 20 20}
    alert_rule_test:
      - {alertname: BeliefstreamStalled, eval_time: 1m, exp_alerts: []}
      - alertname: BeliefstreamStalled
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The worker at a has work but makes no progress.
              runbook: docs/runbook.md#beliefstreamstalled

  - name: a growing backlog, but not one that shrinks or is seconds long
    interval: 1m
    input_series:
      - {series: 'beliefstream_lag_events{model="slow"}', values: 0+2000x30}
      - {series: 'beliefstream_cases_total{model="slow", outcome="learned"}', values: 0+1000x30}
      - {series: 'beliefstream_lag_events{model="catching-up"}', values: 90000-1000x30}
      - {series: 'beliefstream_cases_total{model="catching-up", outcome="learned"}', values: 0+2000x30}
      - {series: 'beliefstream_lag_events{model="fast"}', values: 5000x30}
      - {series: 'beliefstream_cases_total{model="fast", outcome="learned"}', values: 0+600000x30}
    alert_rule_test:
      - {alertname: BeliefstreamLagging, eval_time: 8m, exp_alerts: []}
      - alertname: BeliefstreamLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: slow}
            exp_annotations:
              summary: slow is not keeping up with its cases.
              runbook: docs/runbook.md#beliefstreamlagging

  - name: unsaved learning, but not an idle model or one that saves
    interval: 1m
    input_series:
      - {series: 'beliefstream_snapshot_timestamp_seconds{model="unsaved"}', values: 60x30}
      - {series: 'beliefstream_unsaved_events{model="unsaved"}', values: 0+100x30}
      - {series: 'beliefstream_snapshot_timestamp_seconds{model="idle"}', values: 60x30}
      - {series: 'beliefstream_unsaved_events{model="idle"}', values: 0x30}
      - {series: 'beliefstream_snapshot_timestamp_seconds{model="busy"}', values: 0+60x30}
      - {series: 'beliefstream_unsaved_events{model="busy"}', values: 100x30}
    alert_rule_test:
      - {alertname: BeliefstreamSnapshotStale, eval_time: 10m, exp_alerts: []}
      - alertname: BeliefstreamSnapshotStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: unsaved}
            exp_annotations:
              summary: unsaved is learning, but has stored no snapshot for over ten minutes.
              runbook: docs/runbook.md#beliefstreamsnapshotstale

  - name: a tenth rejected, but not a hundredth or one stray event
    interval: 1m
    input_series:
      - {series: 'beliefstream_cases_total{model="dirty", outcome="learned"}', values: 0+90x30}
      - {series: 'beliefstream_cases_total{model="dirty", outcome="rejected"}', values: 0+10x30}
      - {series: 'beliefstream_rejections_total{model="dirty", reason="malformed"}', values: 0+4x30}
      - {series: 'beliefstream_rejections_total{model="dirty", reason="impossible"}', values: 0+6x30}
      - {series: 'beliefstream_cases_total{model="clean", outcome="learned"}', values: 0+990x30}
      - {series: 'beliefstream_cases_total{model="clean", outcome="rejected"}', values: 0+10x30}
      - {series: 'beliefstream_rejections_total{model="clean", reason="malformed"}', values: 0+10x30}
      - {series: 'beliefstream_cases_total{model="quiet", outcome="rejected"}', values: 0x9 1x20}
      - {series: 'beliefstream_rejections_total{model="quiet", reason="malformed"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: BeliefstreamManyRejections, eval_time: 3m, exp_alerts: []}
      - alertname: BeliefstreamManyRejections
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: dirty}
            exp_annotations:
              summary: dirty rejects more than 5% of its events.
              runbook: docs/runbook.md#beliefstreammanyrejections

  - name: drift that lasts, and drift between two scrapes, but not an old alarm
    interval: 1m
    input_series:
      - {series: 'beliefstream_node_drifting{model="m", node="lasting"}', values: 0x4 1x60}
      - {series: 'beliefstream_node_drift_alarms_total{model="m", node="lasting"}', values: 0x4 1x60}
      - {series: 'beliefstream_node_drifting{model="m", node="brief"}', values: 0x65}
      - {series: 'beliefstream_node_drift_alarms_total{model="m", node="brief"}', values: 0x44 1x20}
      - {series: 'beliefstream_node_drifting{model="m", node="steady"}', values: 0x65}
      - {series: 'beliefstream_node_drift_alarms_total{model="m", node="steady"}', values: 2x65}
    alert_rule_test:
      - {alertname: BeliefstreamDrift, eval_time: 3m, exp_alerts: []}
      - alertname: BeliefstreamDrift
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, node: lasting}
            exp_annotations:
              summary: The cases stopped fitting lasting in m.
              runbook: docs/runbook.md#beliefstreamdrift
          - exp_labels: {severity: warning, model: m, node: brief}
            exp_annotations:
              summary: The cases stopped fitting brief in m.
              runbook: docs/runbook.md#beliefstreamdrift

  - name: clearly worse than the prior, but not level with it or on a few cases
    interval: 1m
    input_series:
      - {series: 'beliefstream_sampled_log_loss{model="worse"}', values: 5.3x30}
      - {series: 'beliefstream_prior_log_loss{model="worse"}', values: 5x30}
      - {series: 'beliefstream_cases_total{model="worse", outcome="learned"}', values: 5000+100x30}
      - {series: 'beliefstream_sampled_log_loss{model="level"}', values: 5.01x30}
      - {series: 'beliefstream_prior_log_loss{model="level"}', values: 5x30}
      - {series: 'beliefstream_cases_total{model="level", outcome="learned"}', values: 5000+100x30}
      - {series: 'beliefstream_sampled_log_loss{model="young"}', values: 5.3x30}
      - {series: 'beliefstream_prior_log_loss{model="young"}', values: 5x30}
      - {series: 'beliefstream_cases_total{model="young", outcome="learned"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: BeliefstreamWorseThanPrior, eval_time: 10m, exp_alerts: []}
      - alertname: BeliefstreamWorseThanPrior
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: worse}
            exp_annotations:
              summary: worse predicts recent cases worse than its prior does.
              runbook: docs/runbook.md#beliefstreamworsethanprior

  - name: a diagnosis that stays worse, but not one that recovers or is better
    interval: 1m
    input_series:
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="flu", verdict="worse_than_prior"}', values: 1x30}
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="recovers", verdict="worse_than_prior"}', values: 1x9 0x20}
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="better", verdict="worse_than_prior"}', values: 0x30}
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="better", verdict="better_than_prior"}', values: 1x30}
    alert_rule_test:
      - {alertname: BeliefstreamDiagnosisWorse, eval_time: 10m, exp_alerts: []}
      - alertname: BeliefstreamDiagnosisWorse
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, target: flu}
            exp_annotations:
              summary: m diagnoses flu worse than its prior does.
              runbook: docs/runbook.md#beliefstreamdiagnosisworse

  - name: no skill, but not on a few cases or where calibration mends it
    interval: 1m
    input_series:
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="flu", verdict="no_better_than_base_rate"}', values: 1x30}
      - {series: 'beliefstream_diagnosis_scored_cases{model="m", target="flu"}', values: 2000x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="flu", forecaster="model", span="recent"}', values: 0.6x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="flu", forecaster="calibrated", span="recent"}', values: 0.5x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="flu", forecaster="base_rate", span="recent"}', values: 0.5x30}
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="young", verdict="no_better_than_base_rate"}', values: 1x30}
      - {series: 'beliefstream_diagnosis_scored_cases{model="m", target="young"}', values: 200x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="young", forecaster="model", span="recent"}', values: 0.6x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="young", forecaster="calibrated", span="recent"}', values: 0.5x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="young", forecaster="base_rate", span="recent"}', values: 0.5x30}
      - {series: 'beliefstream_diagnosis_verdict{model="m", target="too-sure", verdict="no_better_than_base_rate"}', values: 1x30}
      - {series: 'beliefstream_diagnosis_scored_cases{model="m", target="too-sure"}', values: 2000x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="too-sure", forecaster="model", span="recent"}', values: 0.6x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="too-sure", forecaster="calibrated", span="recent"}', values: 0.4x30}
      - {series: 'beliefstream_diagnosis_brier{model="m", target="too-sure", forecaster="base_rate", span="recent"}', values: 0.5x30}
    alert_rule_test:
      - {alertname: BeliefstreamDiagnosisUnskilled, eval_time: 10m, exp_alerts: []}
      - alertname: BeliefstreamDiagnosisUnskilled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, target: flu}
            exp_annotations:
              summary: m diagnoses flu no better than the base rate does.
              runbook: docs/runbook.md#beliefstreamdiagnosisunskilled

  - name: a notice that stays, but not one that passes
    interval: 1m
    input_series:
      - {series: 'beliefstream_notice{model="m", kind="not_at_random"}', values: 1x30}
      - {series: 'beliefstream_notice{model="m", kind="reused_ids"}', values: 0x17 1 1 0x10}
      - {series: 'beliefstream_notice{model="m", kind="alike_states"}', values: 0x30}
    alert_rule_test:
      - {alertname: BeliefstreamNotice, eval_time: 3m, exp_alerts: []}
      - alertname: BeliefstreamNotice
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, kind: not_at_random}
            exp_annotations:
              summary: m has the notice not_at_random. Its page gives the remedy.
              runbook: docs/runbook.md#beliefstreamnotice
