// Package node is the control plane that relays and PONAs both run. It finds the node's neighbours and its uplink, and
// keeps the eBPF datapath in step with them, with the network interfaces and with the configuration.
// The datapath forwards the calls' frames by itself, even while no daemon runs.
//
// What differs between a relay and a PONA is behind [Role].
//
// # Concurrency
//
// One goroutine, the event loop, owns the [topology.Router], the node's identity, its ports and the datapath's settings.
// They are the fields of the type loop, and no lock guards them. Only the goroutine that opens the node uses them earlier.
//
// The event loop never waits for netlink, the disk or an optional feature. Each of those has a task of its own:
//
//   - Package ports does the netlink and ethtool work. The loop has at most one request outstanding there.
//     If the kernel is slow to answer, the loop raises an alarm and goes on routing.
//   - Packages locsource, beacon and alertrelay, the metrics listener and the writer of the state files are optional tasks.
//     They read the immutable [Snapshot] that the loop publishes, and the loop reads their immutable reports.
//
// A method of [Node] either uses only atomic values and so never waits, or has the event loop run a function.
package node
