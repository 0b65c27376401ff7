"""The targets `ryu`, `onos` and `odl`: plain OpenFlow 1.3, as requests to those controllers."""
