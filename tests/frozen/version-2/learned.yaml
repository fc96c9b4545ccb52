version: 2
name: ward
blank: informative
targets: [flu]
trust: learned
weight_learned: 41.5
nodes:
- name: flu
  states: [absent, present]
  calibration: {shares: [0.04887945144014617, 0.06661661141081485, 0.6968050729016515, 0.13928192684551788, 0.04841693740186972], labels: {absent: 14.0, present: 27.5}}
  rows:
  - {p: {present: {mean: 0.6175740927068146, sigma: 0.03999478963647983}}, prior: {absent: {mean: 0.4, ceiling: 0.04994586592196662}, present: {mean: 0.6, sigma: 0.04874666782214325, counts: [63.06641969847366, 42.08225091127108], ceiling: 0.04994586592196662}}}
- name: cough
  states: [absent, present]
  parents: [flu]
  blank: {state: absent}
  rows:
  - {given: {flu: absent}, p: {present: {mean: 0.12072627902277833, sigma: 0.06299095450579328}}, prior: {absent: {mean: 0.9, ceiling: 0.09620179221633575}, present: {mean: 0.1, sigma: 0.09045340337332909, counts: [1.1090418548317236, 10.643775841513559], ceiling: 0.09620179221633572}}}
  - {given: {flu: present}, p: {present: {mean: 0.7173149217355307, sigma: 0.06793029104859054}}, prior: {absent: {mean: 0.30000000000000004, ceiling: 0.13816985594155148}, present: {mean: 0.7, sigma: 0.13816985594155148, counts: [10.803371340931765, 4.6392336538222185], ceiling: 0.13816985594155148}}}
- name: fever
  states: [absent, present]
  parents: [flu]
  gate: max
  rows:
  - {given: {flu: present}, p: {present: {mean: 0.7047755983099873, sigma: 0.08718550266083176}}, prior: {absent: {mean: 0.19999999999999996, ceiling: 0.13289542073094796}, present: {mean: 0.8, sigma: 0.12060453783110545, counts: [8.12900780220525, 1.8990315984195068], ceiling: 0.13289542073094796}}}
  - {p: {present: {mean: 0.030616093173373295, sigma: 0.03813740392208781}}, prior: {absent: {mean: 0.95, ceiling: 0.06571287406727709}, present: {mean: 0.05, sigma: 0.06571287406727709, counts: [0.5592870442172159, 10.834667882421135], ceiling: 0.06571287406727709}}}
  recorded:
  - {given: {fever: absent}, p: {recorded: {mean: 0.6038304271771334, sigma: 0.10400895099486376}}, prior: {blank: {mean: 0.5, ceiling: 0.28867513459481287}, recorded: {mean: 0.5, sigma: 0.28867513459481287, counts: [1.0, 1.0], ceiling: 0.28867513459481287}}}
  - {given: {fever: present}, p: {recorded: {mean: 0.5458641998320362, sigma: 0.11009074561371254}}, prior: {blank: {mean: 0.5, ceiling: 0.28867513459481287}, recorded: {mean: 0.5, sigma: 0.28867513459481287, counts: [1.0, 1.0], ceiling: 0.28867513459481287}}}
