package notify

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"mime"
	"net/mail"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emsvc/emsvc/internal/daemon/task"
	"github.com/emsvc/emsvc/location"
)

var epoch = time.Date(2026, 3, 1, 8, 0, 0, 0, time.UTC)

func callFrom(id, building string) Notice {
	return Notice{ID: id, Event: Called, Time: epoch, Call: &Call{Location: location.Location{Civic: location.Civic{Building: building}}}}
}

// The values are the example that the Standard Webhooks libraries test with.
func TestSignature(t *testing.T) {
	secret, err := ParseSecret("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw\n")
	if got := sign(secret, "msg_p5jXN8AQM9LWM0D4loKWxJek", "1614265330", []byte(`{"test": 2432232314}`)); err != nil || got != "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=" {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestACallFromNobodysPlaceGoesToAll(t *testing.T) {
	desk := func(name string, e Event) Channel {
		return Channel{Recipient: name, Events: []Event{e}, Places: []location.Civic{{Building: name}}}
	}
	channels := []Channel{desk("A", Called), desk("B", Called), desk("C", Alarmed)}
	for building, want := range map[string]string{"a": "A", "B": "B", "C": "AB", "": "AB"} {
		got := ""
		for _, c := range audience(channels, callFrom("1", building)) {
			got += c.Recipient
		}
		if got != want {
			t.Errorf("a call from %q goes to %q, not %q", building, got, want)
		}
	}
}

func FuzzNamesStayTextInMail(f *testing.F) {
	for _, name := range []string{"A\r\nBcc: x@example.org", "\nCall back: +1555", strings.Repeat("北", 85), "=?utf-8?q?x?=", "\xff\x00"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		n := callFrom("1", name)
		raw := Mail{From: mail.Address{Address: "a@example.org"}, To: mail.Address{Address: "b@example.org"}}.compose(n)
		message, err := mail.ReadMessage(bytes.NewReader(raw))
		if err != nil {
			t.Fatal(err)
		}
		subject, err := new(mime.WordDecoder).DecodeHeader(message.Header.Get("Subject"))
		if err != nil || len(message.Header) != 10 || !strings.HasPrefix(subject, "EMERGENCY CALL") || strings.Count(n.Text(), "\n") != 4 {
			t.Errorf("%v in:\n%s", err, raw)
		}
		if slices.ContainsFunc(bytes.Split(raw, []byte("\r\n")), func(line []byte) bool { return len(line) > 998 }) {
			t.Errorf("a line is too long:\n%s", raw)
		}
	})
}

func TestEachNoticeIsDeliveredOnceThoughAnotherChannelHangs(t *testing.T) {
	flaky, hung := Channel{Recipient: "flaky"}, Channel{Recipient: "hung"}
	for seed := range uint64(20) {
		random, b := rand.New(rand.NewPCG(seed, 0)), backlog{map[Receipt]*delivery{}, map[Receipt]time.Time{}}
		delivered, stuck := map[string]int{}, 0
		for second := range 1200 {
			now := epoch.Add(time.Duration(second) * time.Second)
			if n := callFrom(fmt.Sprint(second%30), ""); second < 90 { // Each notice is posted three times, as after two pick-ups.
				b.add(n, flaky)
				b.add(n, hung)
			}
			due, _ := b.take(now)
			for _, receipt := range due {
				if d := b.Waiting[receipt]; d.Channel == hung.key() {
					stuck++
				} else if random.IntN(2) == 0 {
					b.failed(now, receipt, "refused")
				} else {
					delivered[d.Notice.ID]++
					b.settle(receipt, now.Add(noticeLife))
				}
			}
		}
		for id := range 30 {
			if got := delivered[fmt.Sprint(id)]; got != 1 || stuck != maxSending {
				t.Fatalf("seed %d: notice %d was delivered %d times, and %d sends hang", seed, id, got, stuck)
			}
		}
		if abandoned, _ := b.expire(epoch.Add(2*noticeLife), func(string) bool { return true }); abandoned != 30 || len(b.Waiting)+len(b.Delivered) > 0 {
			t.Fatalf("seed %d: %d were given up, and %v is left", seed, abandoned, b)
		}
	}
}

func TestAlarmsMakeRoomForCalls(t *testing.T) {
	b := backlog{map[Receipt]*delivery{}, map[Receipt]time.Time{}}
	b.add(callFrom("call", ""), Channel{})
	for i := range maxWaiting + 5 {
		b.add(Notice{ID: fmt.Sprint(i), Event: Alarmed, Time: epoch.Add(time.Hour)}, Channel{})
	}
	if due, _ := b.take(epoch); len(b.Waiting) != maxWaiting || len(due) != 1 || b.Waiting[due[0]].Notice.ID != "call" {
		t.Errorf("%d wait, and %v are due", len(b.Waiting), due)
	}
}

func TestDigest(t *testing.T) {
	var (
		digest   Digest
		reported []string
	)
	for second := range 200 {
		var alarms []string
		if second == 5 {
			alarms = append(alarms, "a blip")
		}
		if second >= 10 && second < 100 && second%20 != 0 { // it flaps, and its cause keeps changing
			alarms = append(alarms, fmt.Sprint("route: ", second))
		}
		if second >= 14 {
			alarms = append(alarms, "relay")
		}
		if news := digest.Step(epoch.Add(time.Duration(second)*time.Second), alarms); news != nil {
			reported = append(reported, fmt.Sprint(second, *news))
		}
	}
	if want := []string{"12 {[route: 12] [] 1}", "27 {[relay] [] 2}", "129 {[] [route: 99] 1}"}; !slices.Equal(reported, want) {
		t.Errorf("got %q, not %q", reported, want)
	}
}

func TestAQueueOfAnotherVersionIsLeftAloneAndStopsNothing(t *testing.T) {
	const later = `{"format": "notifications", "version": 2}`
	path, sent := filepath.Join(t.TempDir(), "notices.json"), make(chan string, 1)
	if err := os.WriteFile(path, []byte(later), 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	q, err := Open(Options{Path: path, Delivered: func(Receipt, time.Time) { stop() }},
		[]Channel{{Events: []Event{Called}, Send: func(_ context.Context, n Notice) error { sent <- n.ID; return nil }}})
	q.Post(Notice{ID: "1", Event: Called, Time: time.Now(), Call: &Call{}})
	q.Run(ctx)
	if text, _ := os.ReadFile(path); err == nil || len(sent) != 1 || string(text) != later {
		t.Errorf("opening gave %v, %d were sent, and the file has %s", err, len(sent), text)
	}
}

func TestAnAlarmIsRaisedWithoutTheLock(t *testing.T) {
	var q *Queue
	alarms := 0
	trouble := func(string) {
		alarms++
		if !q.mu.TryLock() {
			t.Fatal("the lock is held while an alarm is logged")
		}
		q.mu.Unlock()
	}
	q, err := Open(Options{Path: filepath.Join(t.TempDir(), "notices.json"), Trouble: trouble}, []Channel{{Events: []Event{Called}}})
	if err != nil {
		t.Fatal(err)
	}
	for i := range maxWaiting + 1 {
		q.Post(callFrom(fmt.Sprint(i), ""))
	}
	if alarms != 1 {
		t.Errorf("%d alarms were raised", alarms)
	}
}

func TestTheQueueGoesOnAfterPanics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sent []string
		crashed := false
		send := func(_ context.Context, n Notice) error {
			if !crashed {
				crashed = true
				panic("in Send")
			}
			sent = append(sent, n.ID)
			return nil
		}
		q, err := Open(Options{
			Path:      filepath.Join(t.TempDir(), "notices.json"),
			Delivered: func(Receipt, time.Time) { panic("in Delivered") },
			Trouble:   func(string) { panic("in Trouble") },
		}, []Channel{{Events: []Event{Called}, Send: send}})
		if err != nil {
			t.Fatal(err)
		}
		q.Post(Notice{ID: "expired", Event: Called, Time: time.Now().Add(-2 * noticeLife), Call: &Call{}})
		q.Post(Notice{ID: "new", Event: Called, Time: time.Now(), Call: &Call{}})
		ctx, stop := context.WithTimeout(t.Context(), time.Hour)
		defer stop()
		err = task.NewSupervisor(slog.New(slog.DiscardHandler)).Run(ctx, task.Task{Name: "notifications", Run: task.Loop(q.Run)})
		want := Counts{Sent: 1, Failures: 1, Abandoned: 1}
		if counts, _ := q.Status(); err != nil || counts != want || !slices.Equal(sent, []string{"new"}) {
			t.Errorf("%q were sent, and the counts are %+v (%v)", sent, counts, err)
		}
	})
}
