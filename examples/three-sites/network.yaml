# Three sites, described as their operator would: real ports, VLANs, prefixes and next hops.
name: three-sites
sites:
- name: Oslo
  bridge: br-wan
  attachments:
  - name: servers
    port: {number: 1, name: eth1}
    vlan: 100
    prefixes: [10.10.0.0/16, "2001:db8:10::/48"]
    gateway_mac: 02:00:00:10:00:01
    next_hop_mac: 02:00:00:10:00:02
  - name: storage
    port: {number: 1, name: eth1}
    vlan: 200
    prefixes: [10.11.0.0/16]
    gateway_mac: 02:00:00:11:00:01
    next_hop_mac: 02:00:00:11:00:02
- name: Bergen
  attachments:
  - name: servers
    port: {number: 1, name: eth1}
    prefixes: [10.20.0.0/16, "2001:db8:20::/48"]
    gateway_mac: 02:00:00:20:00:01
    next_hop_mac: 02:00:00:20:00:02
- name: Trondheim
  attachments:
  - {name: archive, port: {number: 1, name: eth1}, vlan: 300, prefixes: [10.30.0.0/16]}
links:
- {name: rail-1, a: Oslo, b: Bergen, capacity: 10 Gbps, latency: 3 ms, failure_probability: 0.001, a_port: 2, b_port: 2}
- {name: rail-2, a: Oslo, b: Bergen, capacity: 10 Gbps, latency: 3 ms, failure_probability: 0.001, a_port: 3, b_port: 3}
- {name: inland, a: Oslo, b: Trondheim, capacity: 10 Gbps, latency: 4 ms, failure_probability: 0.002, a_port: 4, b_port: 2}
- {name: coast, a: Bergen, b: Trondheim, capacity: 5 Gbps, latency: 6 ms, failure_probability: 0.004, a_port: 4, b_port: 3}
risk_groups:
- {name: railway, links: [rail-1, rail-2], failure_probability: 0.0005}
