package pona

import (
	"encoding/json"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/sip"
)

// kept is the [callback.Binding.State]: what another process needs to go on where this one left off.
type kept struct {
	Target    string       `json:"target,omitempty"`
	Number    string       `json:"number,omitempty"`
	Languages []string     `json:"languages,omitempty"`
	Formats   []keptFormat `json:"formats,omitempty"`
	Ended     *uint32      `json:"ended,omitempty"`
	Record    string       `json:"record,omitempty"`
	Call      *keptCall    `json:"call,omitempty"`
}

type keptFormat struct {
	Stream      uint8  `json:"stream"`
	PayloadType uint8  `json:"payload_type"`
	Name        string `json:"name"`
}

// keptCall is a call or a callback that has been answered.
type keptCall struct {
	ID       uint32    `json:"id"`
	Callback bool      `json:"callback,omitempty"`
	SIP      sip.Saved `json:"sip"`
}

func keptIn(binding callback.Binding) (k kept) {
	_ = json.Unmarshal(binding.State, &k) // there may be none
	return k
}

// adopt takes what a binding knows, but for its keys and its chain.
func (p *peer) adopt(binding callback.Binding) {
	k := keptIn(binding)
	p.token, p.expires, p.loan, p.said = binding.Token, binding.Expires, binding.Loan, whereaboutsOf(binding)
	p.term, p.stamp, p.holds = binding.Term, binding.Stamp, binding.Holder == p.pona.self
	p.caller = connection.Message{Target: k.Target, Number: k.Number, Languages: k.Languages}
	for _, f := range k.Formats {
		p.caller.Formats = append(p.caller.Formats, connection.Format(f))
	}
	p.ended, p.inherited, p.lastRecord = k.Ended, k.Call, k.Record
}

// bind starts the callback window anew.
func (p *peer) bind(now time.Time) {
	if p.token == "" {
		p.token, p.holds, p.term = p.pona.keys.Load().secret.CallbackToken(p.conn.Keys().Secret), true, now.UnixNano()
	}
	p.expires = now.Add(p.pona.config.Load().Callback.Window)
	p.save()
}

// claim follows the terminal's proof that it is talking to us. Among PONAs, the latest proof wins.
func (p *peer) claim(now time.Time) {
	p.holds, p.term = true, max(p.term+1, now.UnixNano())
	p.save()
}

func (p *peer) save() {
	if p.token == "" || !p.holds {
		return
	}
	k, c := kept{Target: p.caller.Target, Number: p.caller.Number, Languages: p.caller.Languages, Ended: p.ended, Record: p.lastRecord, Call: p.inherited}, p.call
	for _, f := range p.caller.Formats {
		k.Formats = append(k.Formats, keptFormat(f))
	}
	if c != nil && c.sip != nil && !c.test {
		k.Call = &keptCall{ID: c.id, Callback: c.rings != nil, SIP: c.sip.Save()}
	}
	id, hops := p.conn.Keys().ID(), p.conn.Chain()
	p.stamp = max(p.stamp+1, time.Now().UnixNano())
	b := callback.Binding{
		Token: p.token, Connection: id, Chain: hops, Expires: p.expires, Loan: p.loan,
		Holder: p.pona.self, Term: p.term, Stamp: p.stamp, Engaged: c != nil && !c.test,
	}
	// All three are plain data, which cannot fail to encode.
	b.Keys, _ = p.conn.Keys().AppendBinary(nil)
	b.Claims, _ = json.Marshal(p.said)
	b.State, _ = json.Marshal(k)
	p.pona.bindings.put(b)
	p.pona.index(b)
	p.pona.share(b)
}

// index notes a binding wherever else it is looked up.
func (p *PONA) index(b callback.Binding) {
	if n := b.Chain.Len(); n > 0 {
		p.callers.note(b.Chain.Hop(n-1).Source, lastCall{b.Connection, b.Expires, b.Engaged})
	}
	p.bindings.note(b)
	p.numbers.note(b)
	p.elsewhere.note(time.Now(), b, p.self)
	p.agent.Moved(locationToken(b.Connection, b.Token))
}
