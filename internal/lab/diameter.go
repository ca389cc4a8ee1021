package lab

import (
	"context"
	"crypto/hmac"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"sync"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2868"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/vendors/microsoft"

	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/aaa/radiusclient"
)

const agentAddress, stationPort = "127.0.0.1:3868", "11812"

// Diameter is the configuration table of a PONA whose Diameter agent is on the same host.
const Diameter = `
[diameter]
host = "pona.example.org"
realm = "example.org"
peers = ["tcp://` + agentAddress + `"]
pcrf_realm = "policy.example"
pcrf_host = "pcrf.policy.example"
`

// DiameterPeer stands in for an access point or a policy server. It answers each request with success, once the scenario has read
// the request from Requests.
type DiameterPeer struct {
	*diameter.Node
	Requests <-chan diameter.Message
}

// DiameterPeer connects a new peer to the host's agent.
func (h *Host) DiameterPeer(name, realm string, application uint32) DiameterPeer {
	requests := make(chan diameter.Message)
	n := &diameter.Node{
		Config:       diameter.Config{Host: name + "." + realm, Realm: realm, Peers: []string{"tcp://" + agentAddress}},
		Applications: []uint32{application}, Note: func(diameter.Event, string) {},
		Dial: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = h.Do(func() error { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}
	n.Serve = func(ctx context.Context, m diameter.Message) diameter.Message {
		select {
		case requests <- m:
		case <-ctx.Done():
		}
		return n.Answer(m, diam.Success)
	}
	ctx, stop := context.WithCancel(h.site.ctx)
	var running sync.WaitGroup
	running.Go(func() { n.Run(ctx) })
	h.site.Defer(func() { stop(); running.Wait() })
	h.site.Await(n.Host+" is connected", func() bool { return n.Down() == nil })
	return DiameterPeer{n, requests}
}

// DiameterAgent starts a minimal Diameter agent, which relays requests by their Destination-Host.
func (h *Host) DiameterAgent() {
	var listener net.Listener
	Must(h.Do(func() (err error) { listener, err = net.Listen("tcp", agentAddress); return err }))
	h.site.Defer(func() { _ = listener.Close() }) // The agent's connections end when their peers do.
	self := &diameter.Node{Config: diameter.Config{Host: "agent.hub.example", Realm: "hub.example"}}
	var mu sync.Mutex
	peers, requesters := map[string]net.Conn{}, map[uint32]net.Conn{}
	relay := func(from net.Conn, m diameter.Message) error {
		mu.Lock()
		defer mu.Unlock()
		to := peers[m.Text(avp.DestinationHost)]
		switch {
		case !m.IsRequest():
			to = requesters[m.Header.HopByHopID]
		case m.Header.ApplicationID == 0:
			peers[m.Text(avp.OriginHost)] = from
			to = from
			m = self.Answer(m, diam.Success)
		case to == nil:
			to = from
			m = self.Answer(m, diam.UnableToDeliver)
		default:
			requesters[m.Header.HopByHopID] = from
		}
		_, err := m.WriteTo(to)
		return err
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				for m, err := diameter.Read(conn); err == nil && relay(conn, m) == nil; {
					m, err = diameter.Read(conn)
				}
			}()
		}
	}()
}

// translateRADIUS receives eapol_test's RADIUS requests on a separate port, and sends them to the PONA as Diameter EAP.
func (p DiameterPeer) translateRADIUS(h *Host) {
	var conn net.PacketConn
	Must(h.Do(func() (err error) { conn, err = net.ListenPacket("udp", "127.0.0.1:"+stationPort); return err }))
	h.site.Defer(func() { _ = conn.Close() }) // Closing the socket ends the server.
	server := radius.PacketServer{SecretSource: radius.StaticSecretSource([]byte(RADIUSSecret)), Handler: radius.HandlerFunc(func(w radius.ResponseWriter, r *radius.Request) {
		station := rfc2865.CallingStationID_GetString(r.Packet)
		request := p.Request(diameter.EAP, diameter.CommandEAP, p.Host+";1;"+station, "example.org", "pona.example.org").With(
			diameter.Number(avp.AuthRequestType, 3), diameter.Octets(diameter.EAPPayload, rfc2869.EAPMessage_Get(r.Packet)),
			diameter.Octets(avp.UserName, rfc2865.UserName_Get(r.Packet)), diameter.Octets(avp.CallingStationID, station))
		if state := rfc2865.State_Get(r.Packet); state != nil {
			request.With(diameter.Octets(uint32(rfc2865.State_Type), state))
		}
		if answer, err := p.Ask(r.Context(), request); err == nil {
			if reply, err := asRADIUS(answer, r.Packet); err == nil {
				_ = w.Write(reply) // A lost reply makes eapol_test fail.
			}
		}
	})}
	go func() { _ = server.Serve(conn) }()
}

// asRADIUS translates a Diameter EAP answer into the reply to a RADIUS request.
func asRADIUS(answer diameter.Message, request *radius.Packet) (reply *radius.Packet, err error) {
	codes := map[uint32]radius.Code{diam.Success: radius.CodeAccessAccept, diam.MultiRoundAuth: radius.CodeAccessChallenge, diam.AuthenticationRejected: radius.CodeAccessReject}
	reply = request.Response(codes[answer.Result()])
	for part := range slices.Chunk([]byte(answer.Text(diameter.EAPPayload)), 253) {
		reply.Add(rfc2869.EAPMessage_Type, part)
	}
	if state := answer.Text(uint32(rfc2865.State_Type)); state != "" {
		reply.Add(rfc2865.State_Type, []byte(state))
	}
	if key, _ := answer.Find(0, diameter.EAPMasterSessionKey); len(key) == 64 {
		err = errors.Join(microsoft.MSMPPERecvKey_Add(reply, key[:32]), microsoft.MSMPPESendKey_Add(reply, key[32:]))
	}
	if status, found := answer.Find(radiusclient.WiMAX, diameter.AuthorizationStatus); found {
		radiusclient.AddVendor(reply, radiusclient.WiMAX, 105, status)
	}
	const groupAt, header = 24, 8 // The PONA puts the VLAN after two numeric AVPs.
	if tunnel, _ := answer.Find(0, avp.Tunneling); len(tunnel) > groupAt+header {
		reply.Add(rfc2868.TunnelPrivateGroupID_Type, tunnel[groupAt+header:groupAt+binary.BigEndian.Uint16(tunnel[groupAt+6:])])
	}
	signature := make([]byte, md5.Size)
	reply.Add(rfc2869.MessageAuthenticator_Type, signature)
	wire, unfit := reply.MarshalBinary()
	mac := hmac.New(md5.New, reply.Secret)
	mac.Write(wire)
	mac.Sum(signature[:0])
	return reply, errors.Join(err, unfit)
}
