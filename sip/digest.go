package sip

import (
	"bytes"
	"io"

	sipmsg "github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"
)

// maxChallenges allows a proxy and a server to challenge twice each: once at first, and once for a stale nonce.
const maxChallenges = 4

// digestAuth answers the digest challenges to one request (RFC 3261 §22).
type digestAuth struct {
	username, password string
	challenges         map[string]*digest.Challenge // by the name of the header that answers it
	rounds, uses       int
}

func (p Profile) digestAuth() digestAuth {
	return digestAuth{username: p.Username, password: p.Password}
}

// takeChallenge stores the challenge in a 401 or 407, and reports whether the request should be sent again.
func (a *digestAuth) takeChallenge(response *sipmsg.Response) bool {
	challengeHeader, answerHeader := "WWW-Authenticate", "Authorization"
	if response.StatusCode == sipmsg.StatusProxyAuthRequired {
		challengeHeader, answerHeader = "Proxy-Authenticate", "Proxy-Authorization"
	} else if response.StatusCode != sipmsg.StatusUnauthorized {
		return false
	}
	a.rounds++
	if a.username == "" || a.rounds > maxChallenges {
		return false
	}
	for _, header := range response.GetHeaders(challengeHeader) { // strongest first (RFC 8760 §2.4)
		challenge, err := digest.ParseChallenge(header.Value())
		if err != nil || !digest.CanDigest(challenge) {
			continue
		}
		if old := a.challenges[answerHeader]; old != nil && old.Realm == challenge.Realm && !challenge.Stale {
			return false // The password is wrong, and retrying could get the account locked.
		}
		if a.challenges == nil {
			a.challenges = map[string]*digest.Challenge{}
		}
		a.challenges[answerHeader], a.uses = challenge, 0
		return true
	}
	return false
}

func (a *digestAuth) sign(request *sipmsg.Request) {
	a.uses++
	for header, challenge := range a.challenges {
		credentials, err := digest.Digest(challenge, digest.Options{
			Method: request.Method.String(), URI: request.Recipient.String(), Username: a.username, Password: a.password, Count: a.uses,
			GetBody: func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(request.Body())), nil },
		})
		if err == nil { // Otherwise the peer challenges again, and takeChallenge gives up.
			addHeader(request, header, credentials.String())
		}
	}
}
