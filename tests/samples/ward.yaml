# Made up for the tests. Each file beside it holds as much of this network as its format can.
name: ward
nodes:
  - name: flu
    states: [no, yes]
    rows:
      - p: {yes: 0.1}
  - name: age
    states: [young, mid, old]
    intervals: {young: [0, 18.5], mid: [18.5, 65], old: [65, inf]}
    rows:
      - p: {mid: 0.3, old: 0.2}
  - name: test
    states: [negative, positive]
    parents: [age, flu]
    rows:
      - {given: {flu: no, age: young}, p: {positive: 0.01}}
      - {given: {flu: yes, age: young}, p: {positive: 0.7}}
      - {given: {flu: no, age: mid}, p: {positive: 0.02}}
      - {given: {flu: yes, age: mid}, p: {positive: 0.8}}
      - {given: {flu: no, age: old}, p: {positive: 0.03}}
      - {given: {flu: yes, age: old}, p: {positive: 0.9}}
  - name: fever
    states: [absent, mild, high]
    parents: [flu, age]
    gate: max
    rows:
      - {given: {flu: yes}, p: {mild: 0.5, high: 0.25}}
      - {given: {age: young}, p: {mild: 0.1, high: 0.05}}
      - {given: {age: old}, p: {mild: 0.2, high: 0.01}}
      - p: {mild: 0.02, high: 0.005}
