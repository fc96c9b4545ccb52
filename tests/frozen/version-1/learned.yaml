version: 1
name: clinic
nodes:
- name: flu
  states: [absent, present]
  rows:
  - {p: {present: {mean: 0.10630261921506703, sigma: 0.020525640626874522}}}
- name: test
  states: [negative, positive]
  parents: [flu]
  rows:
  - {given: {flu: absent}, p: {positive: {mean: 0.046609220244595705, sigma: 0.061429258883476084}}}
  - {given: {flu: present}, p: {positive: {mean: 0.9002846788933193, sigma: 0.019947519448149133}}}
- name: fever
  states: [absent, mild, high]
  parents: [flu]
  gate: max
  rows:
  - {given: {flu: present}, p: {mild: {mean: 0.4971731231019687, sigma: 0.04981065204649762}, high: {mean: 0.2596664328104609, sigma: 0.0501289081955445}}}
  - {p: {mild: {mean: 0.025450211026270823, sigma: 0.05109689001846246}, high: {mean: 0.028557822326299, sigma: 0.06795020197095669}}}
