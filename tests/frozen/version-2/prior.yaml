version: 2
name: ward
trust: learned
blank: informative
targets: [flu]
nodes:
  - {name: flu, states: [absent, present], ess: 100, rows: [{p: {present: 0.6}}]}
  - name: cough
    states: [absent, present]
    parents: [flu]
    blank: {state: absent}
    rows: [{given: {flu: absent}, p: {present: 0.1}}, {given: {flu: present}, p: {present: 0.7}}]
  - name: fever
    states: [absent, present]
    parents: [flu]
    gate: max
    rows: [{given: {flu: present}, p: {present: 0.8}}, {p: {present: 0.05}}]
