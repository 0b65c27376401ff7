name: norway
topology:
  defaults: {kind: linux}
  nodes:
    Bergen:
    Oslo: {exec: [touch ran]}
    Tromsø: {}
  links:
  - endpoints: ["Bergen:eth1", "Oslo:eth1"]
  - endpoints: [Oslo:eth2, Bergen:eth2]
  - type: veth
    endpoints: [{node: Oslo, interface: eth3}, {node: Tromsø, interface: eth1}]
  - endpoints: ["Tromsø:eth2", "Bergen:eth3"]
  - endpoints: ["Oslo:eth4", "host:oslo4"]
  - {type: dummy, endpoint: {node: Oslo, interface: dummy0}}
