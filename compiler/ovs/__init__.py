"""The target `ovs`: OpenFlow 1.5 flows, groups and meters for Open vSwitch."""
