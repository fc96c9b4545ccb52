# The clinic again, from an expert who is very sure, and wrong about the test. The cases find that out.
version: 2
name: sure-clinic
ess: 1000
trust: learned
nodes:
  - name: flu
    states: [absent, present]
    rows:
      - p: {present: 0.1}
  - name: test
    states: [negative, positive]
    parents: [flu]
    rows:
      - {given: {flu: absent}, p: {positive: 0.3}}
      - {given: {flu: present}, p: {positive: 0.6}}
  - name: fever
    states: [absent, mild, high]
    parents: [flu]
    gate: max
    rows:
      - {given: {flu: present}, p: {mild: 0.5, high: 0.25}}
      - p: {mild: 0.02, high: 0.005}
