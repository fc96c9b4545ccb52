# The public interface of release 0.1.0 (commit 875d39c), as `python -m tests.support.interface` listed it there.
commands:
  beliefstream:
    --version: {takes_value: false, default: 'False'}
    help: [-h, --help]
  audit:
    NET: {position: 0, required: true}
    CASES: {position: 1, required: true}
    --rule:
      takes_value: true
      default: '''auto'''
      variables: [BELIEFSTREAM_RULE]
      choices: [auto, gaussian, dirichlet]
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --window:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_WINDOW]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --rejects: {takes_value: true, default: None}
    --columns: {takes_value: true, default: None}
    --encoding: {takes_value: true, default: None}
    --decimal:
      takes_value: true
      default: None
      choices: [point, comma]
    --sheet: {takes_value: true, default: None}
    --close-held: {takes_value: false, default: 'False'}
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
  check:
    NET: {position: 0, required: true}
    CASES: {position: 1, default: None}
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --columns: {takes_value: true, default: None}
    --encoding: {takes_value: true, default: None}
    --decimal:
      takes_value: true
      default: None
      choices: [point, comma]
    --sheet: {takes_value: true, default: None}
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
  convert:
    NET: {position: 0, required: true}
    FILE: {position: 1, default: None}
    --out: {takes_value: true, default: None}
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --json: {takes_value: false, default: 'False'}
  dead-letters:
    --model: {takes_value: true, required: true}
    --events: {takes_value: false, default: 'False'}
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --state:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_STATE]
    --json: {takes_value: false, default: 'False'}
  demo:
    --seed: {takes_value: true, default: '1'}
    --keep: {takes_value: false, default: 'False'}
    --port: {takes_value: true, default: '0'}
    --json: {takes_value: false, default: 'False'}
  explain:
    NET: {position: 0, required: true}
    --target: {takes_value: true, required: true}
    --evidence:
      takes_value: true
      default: None
      repeats: true
      short: [-e]
    --case: {takes_value: true, default: None}
    --top: {takes_value: true, default: '5'}
    --rule:
      takes_value: true
      default: '''auto'''
      variables: [BELIEFSTREAM_RULE]
      choices: [auto, gaussian, dirichlet]
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
  export:
    --model: {takes_value: true, required: true}
    --out: {takes_value: true, required: true}
    --at: {takes_value: true, default: None}
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --state:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_STATE]
    --json: {takes_value: false, default: 'False'}
  init:
    CASES: {position: 0, required: true}
    --target: {takes_value: true, required: true}
    --out: {takes_value: true, default: PosixPath('-')}
    --bins: {takes_value: true, default: '4'}
    --columns: {takes_value: true, default: None}
    --encoding: {takes_value: true, default: None}
    --decimal:
      takes_value: true
      default: None
      choices: [point, comma]
    --sheet: {takes_value: true, default: None}
    --json: {takes_value: false, default: 'False'}
  params:
    NET: {position: 0, required: true}
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --json: {takes_value: false, default: 'False'}
  query:
    NET: {position: 0, required: true}
    --evidence:
      takes_value: true
      default: None
      repeats: true
      short: [-e]
    --case: {takes_value: true, default: None}
    --target: {takes_value: true, default: None, repeats: true}
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
  replay:
    NET: {position: 0, required: true}
    CASES: {position: 1, default: None}
    --out: {takes_value: true, required: true}
    --rule:
      takes_value: true
      default: '''auto'''
      variables: [BELIEFSTREAM_RULE]
      choices: [auto, gaussian, dirichlet]
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --window:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_WINDOW]
    --report: {takes_value: true, default: None}
    --rejects: {takes_value: true, default: None}
    --columns: {takes_value: true, default: None}
    --encoding: {takes_value: true, default: None}
    --decimal:
      takes_value: true
      default: None
      choices: [point, comma]
    --sheet: {takes_value: true, default: None}
    --close-held: {takes_value: false, default: 'False'}
    --retry-window:
      takes_value: true
      default: '10000'
      variables: [BELIEFSTREAM_RETRY_WINDOW]
    --hold-for:
      takes_value: true
      default: '''30d'''
      variables: [BELIEFSTREAM_HOLD_FOR]
    --max-held:
      takes_value: true
      default: '10000'
      variables: [BELIEFSTREAM_MAX_HELD]
    --max-conflict:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_MAX_CONFLICT]
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --model: {takes_value: true, default: None}
    --from-offset: {takes_value: true, default: None}
    --to-offset: {takes_value: true, default: None}
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
  rollback:
    --model: {takes_value: true, required: true}
    --to: {takes_value: true, required: true}
    --wait: {takes_value: true, default: '15'}
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --state:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_STATE]
    --json: {takes_value: false, default: 'False'}
  score:
    NET: {position: 0, required: true}
    CASES: {position: 1, required: true}
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --rejects: {takes_value: true, default: None}
    --columns: {takes_value: true, default: None}
    --encoding: {takes_value: true, default: None}
    --decimal:
      takes_value: true
      default: None
      choices: [point, comma]
    --sheet: {takes_value: true, default: None}
    --close-held: {takes_value: false, default: 'False'}
    --retry-window:
      takes_value: true
      default: '10000'
      variables: [BELIEFSTREAM_RETRY_WINDOW]
    --hold-for:
      takes_value: true
      default: '''30d'''
      variables: [BELIEFSTREAM_HOLD_FOR]
    --max-held:
      takes_value: true
      default: '10000'
      variables: [BELIEFSTREAM_MAX_HELD]
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
  send:
    CASES: {position: 0, required: true}
    --model: {takes_value: true, required: true}
    --url:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_URL]
    --token:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_TOKEN]
    --token-file:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_TOKEN_FILE]
    --rate: {takes_value: true, default: None}
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --columns: {takes_value: true, default: None}
    --encoding: {takes_value: true, default: None}
    --decimal:
      takes_value: true
      default: None
      choices: [point, comma]
    --sheet: {takes_value: true, default: None}
    --json: {takes_value: false, default: 'False'}
  serve:
    NET:
      position: 0
      required: true
      variables: [BELIEFSTREAM_NETWORKS]
      repeats: true
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --state:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_STATE]
    --port:
      takes_value: true
      default: '6066'
      variables: [BELIEFSTREAM_PORT]
    --host:
      takes_value: true
      default: '''127.0.0.1'''
      variables: [BELIEFSTREAM_HOST]
    --token:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_TOKEN]
    --token-file:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_TOKEN_FILE]
    --allow-unauthenticated:
      takes_value: false
      default: 'False'
      variables: [BELIEFSTREAM_ALLOW_UNAUTHENTICATED]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --rule:
      takes_value: true
      default: '''auto'''
      variables: [BELIEFSTREAM_RULE]
      choices: [auto, gaussian, dirichlet]
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --window:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_WINDOW]
    --target:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_TARGET]
      repeats: true
    --accept-edits:
      takes_value: false
      default: 'False'
      variables: [BELIEFSTREAM_ACCEPT_EDITS]
    --retry-window:
      takes_value: true
      default: '10000'
      variables: [BELIEFSTREAM_RETRY_WINDOW]
    --hold-for:
      takes_value: true
      default: '''30d'''
      variables: [BELIEFSTREAM_HOLD_FOR]
    --max-held:
      takes_value: true
      default: '10000'
      variables: [BELIEFSTREAM_MAX_HELD]
    --max-conflict:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_MAX_CONFLICT]
    --snapshot-interval:
      takes_value: true
      default: '''1s'''
      variables: [BELIEFSTREAM_SNAPSHOT_INTERVAL]
    --stall-timeout:
      takes_value: true
      default: '''120s'''
      variables: [BELIEFSTREAM_STALL_TIMEOUT]
    --max-backlog:
      takes_value: true
      default: '100000'
      variables: [BELIEFSTREAM_MAX_BACKLOG]
    --target-sigma:
      takes_value: true
      default: '0.02'
      variables: [BELIEFSTREAM_TARGET_SIGMA]
    --watch:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_WATCH]
      repeats: true
    --audit-interval:
      takes_value: true
      default: '''60s'''
      variables: [BELIEFSTREAM_AUDIT_INTERVAL]
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --partitions:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_PARTITIONS]
    --session-timeout:
      takes_value: true
      default: '''10s'''
      variables: [BELIEFSTREAM_SESSION_TIMEOUT]
    --advertise:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ADVERTISE]
    --skip-lost-cases:
      takes_value: false
      default: 'False'
      variables: [BELIEFSTREAM_SKIP_LOST_CASES]
    --log-format:
      takes_value: true
      default: '''text'''
      variables: [BELIEFSTREAM_LOG_FORMAT]
      choices: [text, json]
    --verbose:
      takes_value: false
      default: 'False'
      variables: [BELIEFSTREAM_VERBOSE]
  simulate:
    NET: {position: 0, required: true}
    --out: {takes_value: true, required: true}
    --missing: {takes_value: true, default: '0.0'}
    --hide: {takes_value: true, default: None, repeats: true}
    --seed: {takes_value: true, default: None}
    --json: {takes_value: false, default: 'False'}
  snapshots:
    --model: {takes_value: true, required: true}
    --broker:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_BROKER]
    --app:
      takes_value: true
      default: '''beliefstream'''
      variables: [BELIEFSTREAM_APP]
    --kafka-config:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_KAFKA_CONFIG]
    --state:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_STATE]
    --json: {takes_value: false, default: 'False'}
  trace:
    NET: {position: 0, required: true}
    --evidence:
      takes_value: true
      default: None
      repeats: true
      short: [-e]
    --case: {takes_value: true, default: None}
    --node: {takes_value: true, default: None, repeats: true}
    --rule:
      takes_value: true
      default: '''auto'''
      variables: [BELIEFSTREAM_RULE]
      choices: [auto, gaussian, dirichlet]
    --ess:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_ESS]
    --floor:
      takes_value: true
      default: None
      variables: [BELIEFSTREAM_FLOOR]
    --max-entries:
      takes_value: true
      default: '10000000'
      variables: [BELIEFSTREAM_MAX_ENTRIES]
    --memory-limit:
      takes_value: true
      default: '''4G'''
      variables: [BELIEFSTREAM_MEMORY_LIMIT]
    --json: {takes_value: false, default: 'False'}
library:
  names:
    BeliefstreamError:
      caught_as: [BeliefstreamError, Exception]
    BeliefstreamWarning:
      caught_as: [BeliefstreamWarning, UserWarning, Warning, Exception]
    CaseError:
      caught_as: [CaseError, BeliefstreamError, ValueError, Exception]
      arguments:
        message: {position: 0, keyword: true, required: true}
        code: {position: 1, keyword: true, default: '''bad_finding'''}
        contradiction: {position: 2, keyword: true, default: None}
    ImpossibleCaseError:
      caught_as: [ImpossibleCaseError, CaseError, BeliefstreamError, ValueError, Exception]
      arguments:
        message: {position: 0, keyword: true, default: '"the case is impossible: its findings have probability zero under
            the network. Correct the findings, or let the network''s zeros learn, as with --floor 0.001"'}
    Learner:
      arguments:
        network: {position: 0, keyword: true, required: true}
        rule: {position: 1, keyword: true, default: '''auto'''}
        memory_limit: {keyword: true, default: '4294967296'}
        window: {keyword: true, default: None}
        prior: {keyword: true, default: None}
        learned: {keyword: true, default: '0'}
    MemoryLimitError:
      caught_as: [MemoryLimitError, BeliefstreamError, Exception]
    Network:
      arguments:
        name: {position: 0, keyword: true, required: true}
        nodes: {position: 1, keyword: true, required: true}
        targets: {position: 2, keyword: true, default: ()}
        window: {position: 3, keyword: true, default: None}
    NetworkError:
      caught_as: [NetworkError, BeliefstreamError, ValueError, Exception]
    explain:
      arguments:
        learner: {position: 0, keyword: true, required: true}
        evidence: {position: 1, keyword: true, required: true}
        target: {position: 2, keyword: true, required: true}
        contributions: {keyword: true, default: '5'}
    load:
      arguments:
        path: {position: 0, keyword: true, required: true}
        ess: {keyword: true, default: None}
        floor: {keyword: true, default: None}
    parameters:
      arguments:
        network: {position: 0, keyword: true, required: true}
    simulate:
      arguments:
        network: {position: 0, keyword: true, required: true}
        count: {position: 1, keyword: true, required: true}
        missing: {keyword: true, default: '0.0'}
        hide: {keyword: true, default: ()}
        seed: {keyword: true, default: None}
    trace:
      arguments:
        network: {position: 0, keyword: true, required: true}
        evidence: {position: 1, keyword: true, required: true}
        rule: {position: 2, keyword: true, default: '''auto'''}
        nodes: {keyword: true, default: None}
        max_entries: {keyword: true, default: '10000000'}
        memory_limit: {keyword: true, default: '4294967296'}
  members:
    Learner:
      batch_size: {}
      drift: {}
      flat_parameters:
        arguments: {}
      free_sigmas:
        arguments: {}
      learn_many:
        arguments:
          cases: {position: 0, keyword: true, required: true}
          on_reject: {position: 1, keyword: true, default: None}
      learn_one:
        arguments:
          evidence: {position: 0, keyword: true, required: true}
      learnable: {}
      learned: {}
      network: {}
      on_kernel_start: {}
      predict_many:
        arguments:
          cases: {position: 0, keyword: true, required: true}
          targets: {position: 1, keyword: true, default: None}
      predict_one:
        arguments:
          evidence: {position: 0, keyword: true, required: true}
      prior_log_likelihoods:
        arguments:
          cases: {position: 0, keyword: true, required: true}
      query:
        arguments:
          evidence: {position: 0, keyword: true, required: true}
          targets: {position: 1, keyword: true, default: None}
      rule: {}
      run:
        arguments:
          cases: {position: 0, keyword: true, required: true}
          learn: {keyword: true, default: 'True'}
          targets: {keyword: true, default: ()}
      run_flat:
        arguments:
          cases: {position: 0, keyword: true, required: true}
          learn: {keyword: true, required: true}
          targets: {keyword: true, required: true}
      save:
        arguments:
          path: {position: 0, keyword: true, required: true}
      slopes:
        arguments:
          cases: {position: 0, keyword: true, required: true}
      updates: {}
      warm_up:
        arguments:
          wide: {position: 0, keyword: true, default: 'True'}
    Learner.query():
      log_likelihood: {position: 0}
      posteriors: {position: 1}
    Learner.run()[0]:
      log_likelihood: {position: 0}
      posteriors: {position: 1}
    Learner.learn_many():
      learned: {}
      mean_log_loss: {}
      rejected: {}
      total_log_loss: {}
    Learner.updates:
      plain: {position: 0}
      skewed: {position: 1}
      skipped: {position: 2}
    Learner.drift:
      alarm_counts: {}
      alarms: {}
      drifting:
        arguments: {}
      odds: {}
      odds_of:
        arguments:
          name: {position: 0, keyword: true, required: true}
      raise_alarm:
        arguments:
          case: {position: 0, keyword: true, required: true}
      threshold: {}
    Learner.drift.alarms[0]:
      case: {}
      direction: {}
      given: {}
      node: {}
      state: {}
    Network:
      by_node:
        arguments:
          flat: {position: 0, keyword: true, required: true}
      conditions:
        arguments:
          node: {position: 0, keyword: true, required: true}
      flat_parameters:
        arguments: {}
      given:
        arguments:
          node: {position: 0, keyword: true, required: true}
          row: {position: 1, keyword: true, required: true}
      index: {}
      locate:
        arguments:
          entry: {position: 0, keyword: true, required: true}
      name: {}
      nodes: {}
      parents_first:
        arguments: {}
      starts: {}
      states: {}
      targets: {}
      window: {}
      with_parameters:
        arguments:
          mean: {position: 0, keyword: true, required: true}
          sigma: {position: 1, keyword: true, required: true}
    Network[name]:
      gate: {}
      has_effect:
        arguments:
          row: {position: 0, keyword: true, required: true}
      mean: {}
      name: {}
      parents: {}
      reference: {}
      sigma: {}
      states: {}
      traits: {}
    Network[name].traits:
      cost: {}
      description: {}
      frozen: {}
      intervals: {}
      observable: {}
      titles: {}
      window: {}
    parameters():
      given: {position: 1}
      mean: {position: 3}
      node: {position: 0}
      reference: {position: 5}
      sigma: {position: 4}
      state: {position: 2}
    CaseError:
      code: {}
      contradiction: {}
  fields:
    explain:
      target: {}
      leading_state: {}
      posterior: {}
      sigma: {}
      contributions:
        node: {}
        given: {}
        leak: {}
        state: {}
        mean: {}
        sigma: {}
        derivative: {}
        share: {}
      weights:
        node: {}
        finding: {}
        nats: {}
        kind: {}
        nats_alone: {}
        kind_alone: {}
      gates:
        node: {}
        grade: {}
        probability: {}
        causes:
          cause: {}
          probability: {}
      log_likelihood: {}
      conflict: {}
      contradiction:
        nodes: {}
        minimal: {}
        propagations: {}
      entropy_bits: {}
      next_tests:
        node: {}
        bits: {}
        cost: {}
        bits_per_cost: {}
      next_tests_by_cost:
        node: {}
        bits: {}
        cost: {}
        bits_per_cost: {}
    trace:
      log_likelihood: {}
      rule: {}
      cutset: {}
      cut_links: {}
      families:
        node: {}
        gate: {}
        conditioned_on: {}
        messages:
          symbol: {}
          source: {}
          leak: {}
          equation: {}
          over: {}
          conditioned_on: {}
          values: {}
        posterior: {}
        parameters:
          given: {}
          state: {}
          reference: {}
          mean: {}
          sigma: {}
          b: {}
          delta: {}
          equation: {}
          moved: {}
      engine_difference: {}
messages:
  event:
    evidence:
      types: [object]
      required: true
    id:
      types: [string, integer, 'null']
      default: None
    time:
      types: [string, 'null']
      default: None
    open:
      types: [boolean]
      default: 'False'
    learn:
      types: [boolean]
      default: 'True'
    explain:
      types: [string, 'null']
      default: None
    reviewed:
      types: [boolean]
      default: 'False'
  result:
    id:
      types: [string, integer, 'null']
    model:
      types: [string]
    partition:
      types: [integer, 'null']
    position:
      types: [integer]
    outcome:
      types: [string]
      values: [learned, held, diagnosed, expired]
    log_likelihood:
      types: [number]
    posteriors:
      types: [object]
    explanation:
      types: [object, 'null']
  dead letter:
    id:
      types: [string, integer, 'null']
    model:
      types: [string, 'null']
    partition:
      types: [integer, 'null']
    position:
      types: [integer]
    code:
      types: [string]
    reason:
      types: [string]
    value:
      types: [string, 'null']
    value_base64:
      types: [string]
    truncated:
      types: [boolean]
    contradiction:
      types: [object, 'null']
  codes in the source: [bad_rollback, conflict, malformed, too_costly, too_large, unknown_model, unknown_node, unknown_state]
embedded service:
  routes: [GET /, GET /healthz, GET /metrics, GET /models, 'GET /models/{name}', 'GET /models/{name}/dead-letters', 'GET /models/{name}/results',
    'GET /models/{name}/view', GET /readyz, GET /view/models, HEAD /, HEAD /healthz, HEAD /metrics, HEAD /models, 'HEAD /models/{name}',
    'HEAD /models/{name}/dead-letters', 'HEAD /models/{name}/results', 'HEAD /models/{name}/view', HEAD /readyz, HEAD /view/models,
    'POST /models/{name}/cases', 'POST /models/{name}/explain', 'POST /models/{name}/query']
  replies:
    POST /models/{name}/cases:
      status: 202
      fields:
        accepted: {}
    POST /models/{name}/query?target=flu:
      status: 200
      fields:
        log_likelihood: {}
        posteriors: {}
    POST /models/{name}/explain?target=flu:
      status: 200
      fields:
        target: {}
        leading_state: {}
        posterior: {}
        sigma: {}
        contributions:
          node: {}
          given: {}
          leak: {}
          state: {}
          mean: {}
          sigma: {}
          derivative: {}
          share: {}
        weights:
          node: {}
          finding: {}
          nats: {}
          kind: {}
          nats_alone: {}
          kind_alone: {}
        gates:
          node: {}
          grade: {}
          probability: {}
          causes:
            cause: {}
            probability: {}
        log_likelihood: {}
        conflict: {}
        contradiction: {}
        entropy_bits: {}
        next_tests:
          node: {}
          bits: {}
          cost: {}
          bits_per_cost: {}
        next_tests_by_cost:
          node: {}
          bits: {}
          cost: {}
          bits_per_cost: {}
    GET /models/{name}/results?from=0:
      status: 200
      fields:
        id: {}
        model: {}
        partition: {}
        position: {}
        outcome: {}
        log_likelihood: {}
        posteriors: {}
        explanation:
          target: {}
          leading_state: {}
          posterior: {}
          sigma: {}
          contributions:
            node: {}
            given: {}
            leak: {}
            state: {}
            mean: {}
            sigma: {}
            derivative: {}
            share: {}
          weights:
            node: {}
            finding: {}
            nats: {}
            kind: {}
            nats_alone: {}
            kind_alone: {}
          gates:
            node: {}
            grade: {}
            probability: {}
            causes:
              cause: {}
              probability: {}
          log_likelihood: {}
          conflict: {}
          contradiction: {}
          entropy_bits: {}
          next_tests:
            node: {}
            bits: {}
            cost: {}
            bits_per_cost: {}
          next_tests_by_cost:
            node: {}
            bits: {}
            cost: {}
            bits_per_cost: {}
    GET /models/{name}/dead-letters?from=0:
      status: 200
      fields:
        id: {}
        model: {}
        partition: {}
        position: {}
        code: {}
        reason: {}
        value: {}
        value_base64: {}
        truncated: {}
        contradiction:
          nodes: {}
          minimal: {}
          propagations: {}
    GET /models:
      status: 200
      fields:
        name: {}
        learned: {}
        rejected: {}
        dropped: {}
        diagnosed: {}
        merged: {}
        undone: {}
        expired: {}
        held: {}
        mean_log_loss: {}
        sigma_mean: {}
        sigma_max: {}
        rule: {}
        position: {}
        snapshot_position: {}
        lag: {}
    GET /healthz:
      status: 200
      fields:
        status: {}
    GET /readyz:
      status: 200
      fields:
        status: {}
    GET /models/unknown:
      status: 404
      fields:
        error: {}
  codes: [bad_finding, conflict, impossible, malformed, too_large, unknown_node, unknown_state]
  metrics:
    beliefstream_ready:
      type: gauge
      labels: {}
    beliefstream_stalled_seconds:
      type: gauge
      labels: {}
    beliefstream_unknown_model_events_total:
      type: counter
      labels: {}
    beliefstream_sigma_mean:
      type: gauge
      labels:
        model: []
    beliefstream_sigma_max:
      type: gauge
      labels:
        model: []
    beliefstream_sigma_prior_ratio:
      type: gauge
      labels:
        model: []
    beliefstream_sigma_target:
      type: gauge
      labels:
        model: []
    beliefstream_under_target_ratio:
      type: gauge
      labels:
        model: []
    beliefstream_plain_step_ratio:
      type: gauge
      labels:
        model: []
    beliefstream_log_loss:
      type: gauge
      labels:
        model: []
    beliefstream_sampled_log_loss:
      type: gauge
      labels:
        model: []
    beliefstream_prior_log_loss:
      type: gauge
      labels:
        model: []
    beliefstream_contradicted_rows:
      type: gauge
      labels:
        model: []
    beliefstream_drift_score:
      type: gauge
      labels:
        model: []
    beliefstream_audit_cases:
      type: gauge
      labels:
        model: []
    beliefstream_audit_confounded_parameters:
      type: gauge
      labels:
        model: []
    beliefstream_held_cases:
      type: gauge
      labels:
        model: []
    beliefstream_lag_events:
      type: gauge
      labels:
        model: []
    beliefstream_unsaved_events:
      type: gauge
      labels:
        model: []
    beliefstream_snapshot_timestamp_seconds:
      type: gauge
      labels:
        model: []
    beliefstream_sigma_percentile:
      type: gauge
      labels:
        model: []
        percentile: ['10', '50', '90', '99']
    beliefstream_audit_sigma_ratio:
      type: gauge
      labels:
        model: []
        percentile: ['50', '90', '100']
    beliefstream_cases_total:
      type: counter
      labels:
        model: []
        outcome: [learned, rejected, dropped, diagnosed, merged]
    beliefstream_rejections_total:
      type: counter
      labels:
        model: []
        reason: [malformed, too_large, unknown_node, unknown_state, bad_finding, impossible, conflict, too_costly, bad_rollback]
    beliefstream_row_updates_total:
      type: counter
      labels:
        model: []
        step: [plain, skewed, skipped]
    beliefstream_node_sigma:
      type: gauge
      labels:
        model: []
        node: []
    beliefstream_node_prior_distance:
      type: gauge
      labels:
        model: []
        node: []
    beliefstream_node_drifting:
      type: gauge
      labels:
        model: []
        node: []
    beliefstream_node_drift_alarms_total:
      type: counter
      labels:
        model: []
        node: []
    beliefstream_parameter_mean:
      type: gauge
      labels:
        given: []
        model: []
        node: []
        state: []
    beliefstream_parameter_sigma:
      type: gauge
      labels:
        given: []
        model: []
        node: []
        state: []
    beliefstream_latency_seconds_bucket:
      type: histogram
      labels:
        le: ['0.001', '0.005', '0.025', '0.1', '0.5', '2.5', '10.0', '60.0', +Inf]
        model: []
    beliefstream_latency_seconds_count:
      type: histogram
      labels:
        model: []
    beliefstream_latency_seconds_sum:
      type: histogram
      labels:
        model: []
kafka:
  routes: [GET /, GET /healthz, GET /metrics, GET /models, 'GET /models/{name}', 'GET /models/{name}/view', GET /readyz, GET
      /view/models, HEAD /, HEAD /healthz, HEAD /metrics, HEAD /models, 'HEAD /models/{name}', 'HEAD /models/{name}/view',
    HEAD /readyz, HEAD /view/models, 'POST /models/{name}/cases', 'POST /models/{name}/explain', 'POST /models/{name}/query']
  topics: [APP.cases, APP.results, APP.dead-letters, APP.control, APP-snapshots-changelog, APP.history]
  progress group: APP.progress
  variables: [BELIEFSTREAM_KAFKA_SECURITY_PROTOCOL, BELIEFSTREAM_KAFKA_SASL_MECHANISM, BELIEFSTREAM_KAFKA_SASL_USERNAME, BELIEFSTREAM_KAFKA_SASL_PASSWORD,
    BELIEFSTREAM_KAFKA_SASL_PASSWORD_FILE, BELIEFSTREAM_KAFKA_SSL_CA_LOCATION, BELIEFSTREAM_KAFKA_SSL_CERTIFICATE_LOCATION,
    BELIEFSTREAM_KAFKA_SSL_KEY_LOCATION, BELIEFSTREAM_KAFKA_SSL_KEY_PASSWORD, BELIEFSTREAM_KAFKA_SSL_KEY_PASSWORD_FILE]
