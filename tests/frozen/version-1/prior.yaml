# The smallest network that has a root, a table and a gate.
version: 1
name: clinic
ess: 10
nodes:
  - name: flu
    states: [absent, present]
    rows:
      - p: {present: "10±2%"}
  - name: test
    states: [negative, positive]
    parents: [flu]
    rows:
      - {given: {flu: absent}, p: {positive: 0.05}}
      - {given: {flu: present}, p: {positive: {mean: 0.9, sigma: 0.02}}}
  - name: fever
    states: [absent, mild, high]
    parents: [flu]
    gate: max
    rows:
      - {given: {flu: present}, p: {mild: "50±5%", high: "20-30%"}}
      - p: {mild: 0.02, high: 0.005}
