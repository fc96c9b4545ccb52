# A centrifugal pump and its motor, as an expert might describe them: right in structure, and somewhat
# wrong in numbers. The figures are invented for the demo. A cost is in minutes of a technician's time,
# and the bearing and the impeller cannot be seen without stripping the pump.
version: 2
name: pump-station
ess: 15
trust: learned
targets: [misalignment, bearing_wear, impeller, strainer, cavitation]
nodes:
  - name: service_age
    description: "Whether the last overhaul is overdue."
    cost: 1
    states: [recent, overdue]
    rows:
      - p: {overdue: "25-35%"}
  - name: fluid
    cost: 15
    states: [clean, dirty]
    rows:
      - p: {dirty: "15%"}
  - name: tank_level
    cost: 2
    states: [normal, low]
    rows:
      - p: {low: "12/100"}
  - name: power_supply
    cost: 10
    states: [normal, unbalanced]
    rows:
      - p: {unbalanced: "5±2%"}
  - name: misalignment
    cost: 120
    states: [none, slight, severe]
    parents: [service_age]
    rows:
      - {given: {service_age: recent}, p: {slight: 0.08, severe: 0.02}}
      - {given: {service_age: overdue}, p: {slight: 0.15, severe: 0.05}}
  - name: lubrication
    cost: 20
    states: [adequate, poor]
    parents: [service_age]
    rows:
      - {given: {service_age: recent}, p: {poor: 0.05}}
      - {given: {service_age: overdue}, p: {poor: 0.5}}
  - name: strainer
    cost: 45
    states: [clear, blocked]
    parents: [fluid]
    rows:
      - {given: {fluid: clean}, p: {blocked: 0.02}}
      - {given: {fluid: dirty}, p: {blocked: 0.6}}
  - name: cavitation
    description: "Nobody sees it: only its noise and its effects are recorded."
    observable: false
    states: [none, present]
    parents: [strainer, tank_level]
    gate: max
    rows:
      - {given: {strainer: blocked}, p: {present: 0.5}}
      - {given: {tank_level: low}, p: {present: 0.7}}
      - p: {present: 0.02}
  - name: bearing_wear
    observable: false
    states: [none, moderate, severe]
    parents: [misalignment, lubrication]
    gate: max
    rows:
      - {given: {misalignment: slight}, p: {moderate: 0.3, severe: 0.05}}
      - {given: {misalignment: severe}, p: {moderate: 0.4, severe: 0.25}}
      - {given: {lubrication: poor}, p: {moderate: 0.25, severe: 0.1}}
      - p: {moderate: 0.03, severe: 0.01}
  - name: impeller
    observable: false
    states: [sound, eroded]
    parents: [cavitation, fluid]
    gate: max
    rows:
      - {given: {cavitation: present}, p: {eroded: 0.6}}
      - {given: {fluid: dirty}, p: {eroded: 0.1}}
      - p: {eroded: 0.02}
  - name: seal_leak
    cost: 2
    states: [none, drip, stream]
    parents: [misalignment, fluid]
    gate: max
    rows:
      - {given: {misalignment: slight}, p: {drip: 0.15, stream: 0.02}}
      - {given: {misalignment: severe}, p: {drip: 0.3, stream: 0.3}}
      - {given: {fluid: dirty}, p: {drip: 0.1, stream: 0.05}}
      - p: {drip: 0.05, stream: 0.01}
  - name: vibration
    description: "Misalignment acts directly and through the bearing, which closes a loop."
    cost: 15
    states: [normal, raised, high]
    parents: [misalignment, bearing_wear, cavitation]
    gate: max
    rows:
      - {given: {misalignment: slight}, p: {raised: "40-60%", high: 0.05}}
      - {given: {misalignment: severe}, p: {raised: 0.3, high: 0.5}}
      - {given: {bearing_wear: moderate}, p: {raised: 0.4, high: 0.1}}
      - {given: {bearing_wear: severe}, p: {raised: 0.25, high: 0.65}}
      - {given: {cavitation: present}, p: {raised: 0.25, high: 0.3}}
      - p: {raised: 0.05, high: 0.01}
  - name: bearing_temperature
    cost: 3
    states: [normal, warm, hot]
    parents: [bearing_wear, lubrication]
    gate: max
    rows:
      - {given: {bearing_wear: moderate}, p: {warm: 0.5, hot: 0.05}}
      - {given: {bearing_wear: severe}, p: {warm: 0.4, hot: 0.4}}
      - {given: {lubrication: poor}, p: {warm: 0.4, hot: 0.2}}
      - p: {warm: 0.03, hot: 0.01}
  - name: oil_debris
    cost: 60
    states: [none, found]
    parents: [bearing_wear]
    rows:
      - {given: {bearing_wear: none}, p: {found: 0.05}}
      - {given: {bearing_wear: moderate}, p: {found: 0.7}}
      - {given: {bearing_wear: severe}, p: {found: {mean: 0.9, sigma: 0.04}}}
  - name: gravel_noise
    cost: 2
    states: [absent, heard]
    parents: [cavitation]
    rows:
      - {given: {cavitation: none}, p: {heard: 0.05}}
      - {given: {cavitation: present}, p: {heard: 0.9}}
  - name: suction_pressure
    cost: 2
    states: [normal, low]
    parents: [strainer, tank_level]
    gate: max
    rows:
      - {given: {strainer: blocked}, p: {low: 0.8}}
      - {given: {tank_level: low}, p: {low: 0.85}}
      - p: {low: 0.02}
  - name: flow
    description: "The worst restriction sets the flow."
    cost: 10
    states: [low, reduced, full]
    parents: [strainer, impeller, cavitation]
    gate: min
    rows:
      - {given: {strainer: blocked}, p: {low: 0.4, reduced: 0.4}}
      - {given: {impeller: eroded}, p: {low: 0.1, reduced: 0.4}}
      - {given: {cavitation: present}, p: {low: 0.15, reduced: 0.5}}
      - p: {low: 0.01, reduced: 0.05}
  - name: discharge_pressure
    cost: 2
    states: [normal, low]
    parents: [flow]
    rows:
      - {given: {flow: low}, p: {low: 0.85}}
      - {given: {flow: reduced}, p: {low: 0.4}}
      - {given: {flow: full}, p: {low: 0.05}}
  - name: motor_current
    cost: 5
    states: [normal, high]
    parents: [bearing_wear, power_supply]
    gate: max
    rows:
      - {given: {bearing_wear: moderate}, p: {high: 0.2}}
      - {given: {bearing_wear: severe}, p: {high: 0.6}}
      - {given: {power_supply: unbalanced}, p: {high: 0.6}}
      - p: {high: 0.02}
  - name: overload_trip
    cost: 1
    states: [no, yes]
    parents: [motor_current]
    rows:
      - {given: {motor_current: normal}, p: {yes: 0.01}}
      - {given: {motor_current: high}, p: {yes: 0.5}}
