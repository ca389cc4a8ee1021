package rtpbridge

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/pion/srtp/v3"
)

// offeredSuite is the one SRTP suite that is offered, because every peer supports it. The other suites of RFC 4568 and
// RFC 7714 are accepted.
const offeredSuite = "AES_CM_128_HMAC_SHA1_80"

var suites = map[string]srtp.ProtectionProfile{
	offeredSuite:              srtp.ProtectionProfileAes128CmHmacSha1_80,
	"AES_CM_128_HMAC_SHA1_32": srtp.ProtectionProfileAes128CmHmacSha1_32,
	"AEAD_AES_128_GCM":        srtp.ProtectionProfileAeadAes128Gcm,
	"AEAD_AES_256_GCM":        srtp.ProtectionProfileAeadAes256Gcm,
}

const replayWindow = 128

// key is a crypto attribute (RFC 4568). The zero value is none.
type key struct {
	tag, suite string
	secret     string // the master key, then the salt
}

func sizes(suite string) (key, salt int) {
	key, _ = suites[suite].KeyLen() // Both fail only for an unknown suite.
	salt, _ = suites[suite].SaltLen()
	return key, salt
}

func newKey(tag, suite string) key {
	keySize, saltSize := sizes(suite)
	secret := make([]byte, keySize+saltSize)
	rand.Read(secret)
	return key{tag, suite, string(secret)}
}

// parseKey parses a crypto attribute. It accepts only a single key without an MKI or session parameters, which would
// change the packet format.
func parseKey(attribute string) (key, bool) {
	fields := strings.Fields(attribute)
	if len(fields) != 3 || suites[fields[1]] == 0 || strings.Trim(fields[0], "0123456789") != "" {
		return key{}, false
	}
	inline, isInline := strings.CutPrefix(fields[2], "inline:")
	encoded, lifetime, _ := strings.Cut(inline, "|")
	secret, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	keySize, saltSize := sizes(fields[1])
	return key{fields[0], fields[1], string(secret)}, isInline && err == nil && len(secret) == keySize+saltSize && !strings.ContainsAny(lifetime, ":;")
}

func (k key) String() string {
	return fmt.Sprintf("%s %s inline:%s", k.tag, k.suite, base64.StdEncoding.EncodeToString([]byte(k.secret)))
}

// cipher is the SRTP state of one direction of a line. The zero value leaves packets unencrypted.
type cipher struct {
	key     key
	context *srtp.Context
	// joinedLate says that the sender's sequence numbers may have rolled over before this process received the first
	// packet.
	joinedLate bool
}

// use sets the key. If the key is unchanged, the packet counters are kept.
func (c *cipher) use(k key) {
	if k.secret == c.key.secret && k.suite == c.key.suite {
		return
	}
	*c = (cipher{key: k})
	if k != (key{}) {
		size, _ := sizes(k.suite)
		c.context, _ = srtp.CreateContext([]byte(k.secret[:size]), []byte(k.secret[size:]), suites[k.suite], // The sizes have been checked.
			srtp.SRTPReplayProtection(replayWindow), srtp.SRTCPReplayProtection(replayWindow))
	}
}

// needsNewKey reports whether an offer comes from a new party, who cannot know how often our sequence numbers have rolled over.
func (l *line) needsNewKey(offer remoteLine) bool {
	if l.out.context == nil || offer.address == l.remote.address || offer.keys[0].secret == l.in.key.secret {
		return false
	}
	rollOvers, _ := l.out.context.ROC(l.sent.ssrc)
	return rollOvers > 0
}

func (c *cipher) encrypt(packet []byte, control bool) ([]byte, error) {
	switch {
	case c.context == nil:
		return packet, nil
	case control:
		return c.context.EncryptRTCP(nil, packet, nil)
	}
	return c.context.EncryptRTP(nil, packet, nil)
}

func (c *cipher) decrypt(packet []byte, control bool) ([]byte, error) {
	switch {
	case c.context == nil:
		return packet, nil
	case control:
		return c.context.DecryptRTCP(nil, packet, nil)
	}
	const ssrcAt, maxRollOvers = 8, 64 // a day of audio
	plain, err := c.context.DecryptRTP(nil, packet, nil)
	for count := uint32(1); err != nil && c.joinedLate && count <= maxRollOvers && len(packet) >= ssrcAt+4; count++ {
		c.context.SetROC(binary.BigEndian.Uint32(packet[ssrcAt:]), count%maxRollOvers) // The last try resets the counter to zero.
		plain, err = c.context.DecryptRTP(nil, packet, nil)
	}
	c.joinedLate = c.joinedLate && err != nil
	return plain, err
}
