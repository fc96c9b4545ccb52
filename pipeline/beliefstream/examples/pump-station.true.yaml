# The pump station that the demo simulates its cases from. The figures are invented.
version: 1
name: pump-station
targets: [misalignment, bearing_wear, impeller, strainer, cavitation]
nodes:
  - name: service_age
    states: [recent, overdue]
    rows:
      - p: {overdue: 0.38}
  - name: fluid
    states: [clean, dirty]
    rows:
      - p: {dirty: 0.24}
  - name: tank_level
    states: [normal, low]
    rows:
      - p: {low: 0.1}
  - name: power_supply
    states: [normal, unbalanced]
    rows:
      - p: {unbalanced: 0.08}
  - name: misalignment
    states: [none, slight, severe]
    parents: [service_age]
    rows:
      - {given: {service_age: recent}, p: {slight: 0.06, severe: 0.015}}
      - {given: {service_age: overdue}, p: {slight: 0.27, severe: 0.11}}
  - name: lubrication
    states: [adequate, poor]
    parents: [service_age]
    rows:
      - {given: {service_age: recent}, p: {poor: 0.04}}
      - {given: {service_age: overdue}, p: {poor: 0.3}}
  - name: strainer
    states: [clear, blocked]
    parents: [fluid]
    rows:
      - {given: {fluid: clean}, p: {blocked: 0.03}}
      - {given: {fluid: dirty}, p: {blocked: 0.38}}
  - name: cavitation
    states: [none, present]
    parents: [strainer, tank_level]
    gate: max
    rows:
      - {given: {strainer: blocked}, p: {present: 0.72}}
      - {given: {tank_level: low}, p: {present: 0.52}}
      - p: {present: 0.01}
  - name: bearing_wear
    states: [none, moderate, severe]
    parents: [misalignment, lubrication]
    gate: max
    rows:
      - {given: {misalignment: slight}, p: {moderate: 0.22, severe: 0.04}}
      - {given: {misalignment: severe}, p: {moderate: 0.35, severe: 0.45}}
      - {given: {lubrication: poor}, p: {moderate: 0.46, severe: 0.2}}
      - p: {moderate: 0.02, severe: 0.005}
  - name: impeller
    states: [sound, eroded]
    parents: [cavitation, fluid]
    gate: max
    rows:
      - {given: {cavitation: present}, p: {eroded: 0.4}}
      - {given: {fluid: dirty}, p: {eroded: 0.2}}
      - p: {eroded: 0.02}
  - name: seal_leak
    states: [none, drip, stream]
    parents: [misalignment, fluid]
    gate: max
    rows:
      - {given: {misalignment: slight}, p: {drip: 0.18, stream: 0.02}}
      - {given: {misalignment: severe}, p: {drip: 0.42, stream: 0.17}}
      - {given: {fluid: dirty}, p: {drip: 0.26, stream: 0.03}}
      - p: {drip: 0.03, stream: 0.004}
  - name: vibration
    states: [normal, raised, high]
    parents: [misalignment, bearing_wear, cavitation]
    gate: max
    rows:
      - {given: {misalignment: slight}, p: {raised: 0.38, high: 0.04}}
      - {given: {misalignment: severe}, p: {raised: 0.3, high: 0.62}}
      - {given: {bearing_wear: moderate}, p: {raised: 0.58, high: 0.1}}
      - {given: {bearing_wear: severe}, p: {raised: 0.18, high: 0.78}}
      - {given: {cavitation: present}, p: {raised: 0.45, high: 0.14}}
      - p: {raised: 0.03, high: 0.005}
  - name: bearing_temperature
    states: [normal, warm, hot]
    parents: [bearing_wear, lubrication]
    gate: max
    rows:
      - {given: {bearing_wear: moderate}, p: {warm: 0.36, hot: 0.06}}
      - {given: {bearing_wear: severe}, p: {warm: 0.3, hot: 0.6}}
      - {given: {lubrication: poor}, p: {warm: 0.55, hot: 0.12}}
      - p: {warm: 0.05, hot: 0.003}
  - name: oil_debris
    states: [none, found]
    parents: [bearing_wear]
    rows:
      - {given: {bearing_wear: none}, p: {found: 0.03}}
      - {given: {bearing_wear: moderate}, p: {found: 0.48}}
      - {given: {bearing_wear: severe}, p: {found: 0.93}}
  - name: gravel_noise
    states: [absent, heard]
    parents: [cavitation]
    rows:
      - {given: {cavitation: none}, p: {heard: 0.03}}
      - {given: {cavitation: present}, p: {heard: 0.76}}
  - name: suction_pressure
    states: [normal, low]
    parents: [strainer, tank_level]
    gate: max
    rows:
      - {given: {strainer: blocked}, p: {low: 0.9}}
      - {given: {tank_level: low}, p: {low: 0.68}}
      - p: {low: 0.02}
  - name: flow
    states: [low, reduced, full]
    parents: [strainer, impeller, cavitation]
    gate: min
    rows:
      - {given: {strainer: blocked}, p: {low: 0.22, reduced: 0.56}}
      - {given: {impeller: eroded}, p: {low: 0.12, reduced: 0.62}}
      - {given: {cavitation: present}, p: {low: 0.28, reduced: 0.42}}
      - p: {low: 0.005, reduced: 0.03}
  - name: discharge_pressure
    states: [normal, low]
    parents: [flow]
    rows:
      - {given: {flow: low}, p: {low: 0.94}}
      - {given: {flow: reduced}, p: {low: 0.6}}
      - {given: {flow: full}, p: {low: 0.02}}
  - name: motor_current
    states: [normal, high]
    parents: [bearing_wear, power_supply]
    gate: max
    rows:
      - {given: {bearing_wear: moderate}, p: {high: 0.1}}
      - {given: {bearing_wear: severe}, p: {high: 0.44}}
      - {given: {power_supply: unbalanced}, p: {high: 0.8}}
      - p: {high: 0.02}
  - name: overload_trip
    states: [no, yes]
    parents: [motor_current]
    rows:
      - {given: {motor_current: normal}, p: {yes: 0.004}}
      - {given: {motor_current: high}, p: {yes: 0.3}}
