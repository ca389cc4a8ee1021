package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// requestTimeout limits each JetStream request. It is also how soon another server is tried when one does not answer.
const requestTimeout = 1500 * time.Millisecond

// JetStream's error codes.
const (
	codeNoPeers       jetstream.ErrorCode = 10005
	codeInsufficient  jetstream.ErrorCode = 10023
	codeWriteInFlight jetstream.ErrorCode = 10164
)

func hasCode(err error, code jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && api.ErrorCode == code
}

func leaderless(info *jetstream.StreamInfo) bool {
	return info.Config.Replicas > 1 && info.Cluster != nil && info.Cluster.Leader == ""
}

// jetStream returns the API, and a context that ends with ctx or with the connection.
func (c *connection) jetStream(ctx context.Context) (jetstream.JetStream, context.Context, error) {
	stop := context.AfterFunc(ctx, func() { c.cut(nil) })
	context.AfterFunc(c.ctx, func() { stop() })
	js, err := jetstream.New(c.Conn, jetstream.WithDefaultTimeout(requestTimeout))
	return js, c.ctx, err
}

// replicasWanted returns the configured number of replicas. The default is three, if NATS has that many servers.
func (c *Cluster) replicasWanted(js jetstream.JetStream) int {
	switch {
	case c.config.Replicas > 0:
		return int(c.config.Replicas)
	case js.Conn().ConnectedClusterName() == "":
		return 1
	}
	return min(3, max(2, len(c.config.Servers), len(js.Conn().DiscoveredServers())))
}

// openStream opens the stream behind a bucket, and creates it if it is missing. In a bucket that the library creates, any
// replica may answer a read, even one that is cut off and stale. In these streams only the leader answers.
func (c *Cluster) openStream(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig) (jetstream.Stream, error) {
	stream, err := js.Stream(ctx, config.Name)
	if !errors.Is(err, jetstream.ErrStreamNotFound) {
		return stream, err
	}
	config.Description = "EmSvc " + rand.Text() // This tells a recreated bucket from the earlier one.
	config.Discard, config.AllowRollup = jetstream.DiscardNew, true
	for config.Replicas = c.replicasWanted(js); ; config.Replicas-- {
		stream, err = js.CreateStream(ctx, config)
		if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			return js.Stream(ctx, config.Name)
		}
		if config.Replicas <= 2 || !hasCode(err, codeNoPeers) && !hasCode(err, codeInsufficient) {
			return stream, err
		}
	}
}

// addReplicas adds the replicas that a stream lacks because servers were down when it was created.
func (c *Cluster) addReplicas(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig) {
	if wanted := c.replicasWanted(js); config.Replicas < wanted {
		config.Replicas = wanted
		_, _ = js.UpdateStream(ctx, config) // This fails until the servers are up, and is tried again.
	}
}
