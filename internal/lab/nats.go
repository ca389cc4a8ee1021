package lab

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

const natsUser, natsPassword = "pona", "only-for-the-lab"

// NATS is a cluster of real nats-server processes, with JetStream and a password.
type NATS struct{ Nodes []*NATSNode }

// NATSNode is one server of a [NATS] cluster.
type NATSNode struct {
	*Process
	Host *Host
	Port Port // Port is set only by [Site.NATS].
	URL  string
	name string
}

// NATS adds three servers, each on its own host, nats1 to nats3, and plugs them into a switch. Their addresses are .201 to .203 in a
// /24 network such as "192.0.2". It returns when JetStream has a leader.
func (s *Site) NATS(on Switch, network string) *NATS {
	var (
		ports     []Port
		hosts     []*Host
		addresses []string
	)
	for i := 1; i <= 3; i++ {
		host := s.Host("nats" + strconv.Itoa(i))
		address := fmt.Sprintf("%s.%d", network, 200+i)
		port := on.Plug(host, "eth0")
		port.AddAddress(address + "/24")
		ports, hosts, addresses = append(ports, port), append(hosts, host), append(addresses, address)
	}
	n := s.NATSOn(hosts, addresses)
	for i, node := range n.Nodes {
		node.Port = ports[i]
	}
	return n
}

// NATSOn starts a server on each host, at an IP address that the host already has. A host may be given more than once.
func (s *Site) NATSOn(hosts []*Host, addresses []string) *NATS {
	const clientPort, routePort = 4222, 6222
	n := new(NATS)
	var routes []string
	for i, address := range addresses {
		routes = append(routes, fmt.Sprintf(`"nats://%s:%s@%s:%d"`, natsUser, natsPassword, address, routePort+i))
	}
	for i, host := range hosts {
		node := &NATSNode{Host: host, URL: fmt.Sprintf("nats://%s:%d", addresses[i], clientPort+i), name: "nats" + strconv.Itoa(i+1)}
		host.Write(node.name+".conf", fmt.Sprintf(`server_name: %[1]s
listen: "%[2]s:%[3]d"
jetstream { store_dir: %[5]q }
authorization { user: %[6]q, password: %[7]q }
cluster {
  name: lab
  listen: "%[2]s:%[4]d"
  authorization { user: %[6]q, password: %[7]q }
  routes: [%[8]s]
}
`, node.name, addresses[i], clientPort+i, routePort+i, node.Host.File(node.name+"-store"), natsUser, natsPassword, strings.Join(routes, ", ")))
		node.Start()
		n.Nodes = append(n.Nodes, node)
	}
	s.Await("JetStream has a leader", func() bool {
		for _, node := range n.Nodes {
			if strings.Contains(node.Log(), "JetStream cluster new metadata leader") {
				return true
			}
		}
		return false
	})
	return n
}

// Config returns the cluster table for a PONA's configuration, and writes the password file on the PONA's host.
func (n *NATS) Config(pona *Host) string {
	var servers []string
	for _, node := range n.Nodes {
		servers = append(servers, strconv.Quote(node.URL))
	}
	return fmt.Sprintf("\n[cluster]\nservers = [%s]\nuser = %q\npassword_file = %q\n",
		strings.Join(servers, ", "), natsUser, pona.Write("nats-password", natsPassword+"\n"))
}

// Start starts a server that is not running, and waits until it takes clients.
func (n *NATSNode) Start() {
	program, err := exec.LookPath("nats-server")
	Expect(err == nil, "the lab needs nats-server for this: install the package of that name")
	n.Process = n.Host.StartCommand(exec.Command(program, "-c", n.Host.File(n.name+".conf")))
	n.Host.site.Await(n.name+" is ready", func() bool {
		Expect(n.Running(), "%s exited: %s", n.name, n.Log())
		return strings.Contains(n.Log(), "Server is ready")
	})
}
