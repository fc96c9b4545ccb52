# The network on which interface.yaml was listed. Its figures are invented.
version: 1
name: clinic
nodes:
  - name: flu
    states: [absent, present]
    rows:
      - p: {present: 0.1}
  - name: test
    states: [negative, positive]
    parents: [flu]
    cost: 5
    rows:
      - {given: {flu: absent}, p: {positive: 0}}
      - {given: {flu: present}, p: {positive: 0.9}}
  - name: fever
    states: [normal, high]
    parents: [flu]
    gate: max
    rows:
      - {given: {flu: present}, p: {high: 0.8}}
      - p: {high: 0.02}
