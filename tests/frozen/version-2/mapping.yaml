version: 1
model: clinic
id: visit.number
streams:
  - topic: ward.visits
    where: kind != 'drill'
    open: true
    time: seen_ms
    member: visit.site
    evidence:
      fever: {from: vitals.fever, values: {H: high, N: absent}}
    listed: {from: flags, state: positive, values: {SWAB: test}}
  - topic: lab.diagnoses
    weight: 0.5
    evidence:
      flu: {from: confirmed, values: {true: present, false: absent}}
